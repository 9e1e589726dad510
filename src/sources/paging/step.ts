// What one step of a walk knows, and hands on to the next.

import type { Fields } from "../../base/json.js";
import type { Shape } from "../../catalog/shape.js";
import type { Declared } from "./config.js";
import type { Envelope, Reply } from "./envelope.js";
import type { Input } from "./inputs.js";

export interface ByInput {
  by: "cursor" | "lastId" | "offset" | "page";
  input: string;
  value: unknown;
  /** It is not known whether the numbers count from 0 or 1. */
  isProbe?: boolean;
  /** The list seems to have ended, so any answer but new items confirms that. */
  isCheck?: boolean;
}

/** How to ask for the next page. `by` is the way that the walk then keeps to. */
export type Way = { by: "link" | "url"; url: string } | ByInput;

export type NextPage = Way | { fault: string };

/** What a walk keeps of its latest page. */
export interface Marks {
  /** Of all its items, and of the first and the last: by id if it has ids, since a signed URL differs each time. */
  digest: string;
  head: string;
  tail: string;
  size: number;
  /** Of each item's id, if they all have one of their own. */
  ids?: string[];
}

export interface Progress extends Marks {
  /** How many items have been given. */
  given: number;
  /** How many came before the first of those. Absent when the script began at a place that does not tell. */
  skipped?: number;
  /** The totals that the first page and the latest gave for the whole list. */
  firstTotal?: number;
  total?: number;
}

export interface Facts {
  call: string;
  declared: Declared | false | undefined;
  inputs: Input[];
  output: Shape | undefined;
  /** What this page was asked for with. */
  values: Fields;
  reply: Reply;
  envelope: Envelope;
  followsUrls: boolean;
  items: unknown[];
  before: (Progress & { onward: Way }) | undefined;
}
