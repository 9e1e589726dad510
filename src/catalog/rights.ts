import { CallError } from "../base/errors.js";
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
  /** A masked one shows on only some rows. A locked one has a `write` rule that keeps the caller from some or all. */
  fields: { name: string; state: "hidden" | "masked" | "locked"; ruling: Ruling }[];
  /** What else has a say, in sentences. */
  remarks: string[];
}

/** The message with which a check refuses, if it does. */
export function refusalOf(check: () => unknown): string | undefined {
  try {
    check();
    return undefined;
  } catch (error) {
    if (error instanceof CallError) return error.message;
    throw error;
  }
}

/** Something with rows, whose callables are its actions. */
export interface RuledResource {
  path: string;
  description?: string;
  rightsOf(caller: Caller): Rights;
}
