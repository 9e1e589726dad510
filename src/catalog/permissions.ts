// Describes a caller's permissions for the console and for `check`.

import { CallError } from "../base/errors.js";
import type { Caller } from "./caller.js";
import type { Rule } from "./rules.js";

export type RowShare = "all" | "some" | "none";

/** A rule as configured, and a function that says how many rows each of its entries grants one caller. */
export interface RuleEvaluation {
  rule: Rule | undefined;
  grants(entry: Rule): RowShare;
}

/** What one caller may do with a resource, and why. It is for the operator: scripts are never told. */
export interface Permissions {
  actions: { name: string; isAllowed: boolean; needsApproval: boolean; evaluation: RuleEvaluation }[];
  /** A masked field is visible on only some rows. A locked field has a `write` rule that refuses some or all rows. */
  fields: { name: string; state: "hidden" | "masked" | "locked"; evaluation: RuleEvaluation }[];
  /** Other conditions that apply, as sentences. */
  remarks: string[];
}

/** Runs a check, and returns the message of the `CallError` that it throws, if any. */
export function errorMessageOf(check: () => unknown): string | undefined {
  try {
    check();
    return undefined;
  } catch (error) {
    if (error instanceof CallError) return error.message;
    throw error;
  }
}

/** A resource as the console sees it. */
export interface ResourceInfo {
  path: string;
  description?: string;
  permissionsOf(caller: Caller): Permissions;
}
