// One page of a walk: what it was asked for with, what came, and what that says of the list's end.

import type { Fields } from "../../base/json.js";
import type { Shape } from "../../catalog/shape.js";
import type { Declared } from "./config.js";
import { asCount, type Envelope, isBlank } from "./envelope.js";
import { givenFor, type Input, type pagingInputs } from "./inputs.js";

export interface ByInput {
  by: "cursor" | "lastId" | "offset" | "page";
  input: string;
  value: unknown;
  /** It is not known whether the numbers count from 0 or 1. */
  isProbe?: boolean;
  /** The list seems to have ended, so any answer but new items confirms that. */
  isCheck?: boolean;
}

export type NextPage = { by: "link" | "url"; url: string } | ByInput;

/** A `fault` is raised when the script asks for the next page. An `assumption` ends the walk with a warning. */
export type Outcome = NextPage | { fault: string } | { assumption: string } | undefined;

/** Where a walk stands. An approved walk is stored, so it holds no credential, and its keys are part of the format. */
export interface Position<Next = NextPage> {
  onward: Next;
  itemsPath: string[];
  /** Digests of the latest requests, to notice a circle. */
  asked: string[];
  /** Digests of the latest page's ids, or else of its items. */
  ids?: string[];
  digests?: string[];
  /** How many items have been given, and how many came before those, if that is known. */
  given: number;
  skipped?: number;
  /** The totals that the first page and the latest gave for the whole list. */
  firstTotal?: number;
  total?: number;
}

/** What is known of a list before any request. */
export interface List {
  call: string;
  declared: Declared | undefined;
  inputs: Input[];
  found: ReturnType<typeof pagingInputs>;
  output: Shape | undefined;
}

export class Step {
  given = 0;

  constructor(
    readonly list: List,
    readonly values: Fields,
    readonly envelope: Envelope,
    readonly items: unknown[],
    readonly before: Position | undefined,
  ) {}

  keywordsOf(input: string | undefined): Fields {
    return this.list.inputs.find(({ name }) => name === input)?.shape.keywords ?? {};
  }

  firstOffset(input: string): number {
    const { default: usual, minimum } = this.keywordsOf(input);
    return usual === 1 || minimum === 1 ? 1 : 0;
  }

  get skipped(): number | undefined {
    if (this.before) return this.before.skipped;
    const { found, declared } = this.list;
    const { cursor, page, offset: { input: offset = found.offset?.name } = {} } = declared ?? {};
    const others = [...found.names.filter((name) => name !== found.size?.name), cursor?.input, page?.input];
    if (others.some((name) => name && name !== offset && givenFor(this.values, name))) return undefined;
    const start = offset ? asCount(givenFor(this.values, offset) ?? 0) : 0;
    return start && Math.max(0, start - this.firstOffset(offset ?? ""));
  }

  /** A total that equals the page may count only that, unless the page has room for more. */
  get mayCountPage(): boolean {
    const { envelope, items, before } = this;
    const { size } = this.list.found;
    const hasRoom = !!size && (envelope.echoOf(size.name) ?? 0) > items.length;
    return envelope.total === items.length && (before ? before.firstTotal === undefined : !hasRoom);
  }

  get total(): number | undefined {
    return this.mayCountPage ? undefined : this.envelope.total;
  }

  /** Whether the total is more than the walk has come to. Items that were added meanwhile may lie behind it. */
  get isShort(): boolean {
    const { skipped, given, total = 0 } = this;
    return skipped !== undefined && Math.min(total, this.before?.firstTotal ?? total) > skipped + given;
  }

  get hasReachedTotal(): boolean {
    return (this.skipped ?? 0) + this.given >= (this.total ?? Infinity);
  }

  get more(): boolean | undefined {
    const more = this.list.declared?.more;
    const flag = more ? this.envelope.at(more) : this.envelope.more;
    return flag === undefined ? undefined : !isBlank(flag) && flag !== 0 && flag !== "false";
  }
}
