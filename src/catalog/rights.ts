import type { Caller } from "./caller.js";
import type { Rule } from "./rules.js";

export type Share = "all" | "some" | "none";

/** A rule as configured, and how many rows each of its entries grants one caller. */
export interface Ruling {
  rule: Rule | undefined;
  grants(entry: Rule): Share;
}

/** What one caller may do with a resource, and why. It is for the operator: scripts are never told. */
export interface Rights {
  actions: { name: string; isAllowed: boolean; needsApproval: boolean; ruling: Ruling }[];
  /** Those that the caller does not see on every row. A masked one shows on some. */
  fields: { name: string; state: "hidden" | "masked"; ruling: Ruling }[];
  /** What else has a say, in sentences. */
  remarks: string[];
}

/** Something with rows, whose callables are its actions. */
export interface RuledResource {
  path: string;
  description?: string;
  rightsOf(caller: Caller): Rights;
}
