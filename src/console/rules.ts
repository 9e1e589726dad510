import { stringify } from "yaml";
import type { RowShare, RuleEvaluation } from "../catalog/permissions.js";

/** One entry of a rule, as written in the configuration. */
export interface Clause {
  text: string;
  grants: RowShare;
}

const flow = (filter: unknown) =>
  stringify(filter, { collectionStyle: "flow", lineWidth: 0, aliasDuplicateObjects: false }).trim();

/** References are not filled in and functions are not called, since their values for a caller may be credentials. */
export function clausesOf({ rule, grants }: RuleEvaluation): Clause[] {
  if (!rule) return [];
  if (rule === true) return [{ text: "true", grants: "all" }];
  return [rule].flat().map((entry) => ({
    text:
      typeof entry === "function"
        ? "a function"
        : [entry.when && `when: ${flow(entry.when)}`, entry.where && `where: ${flow(entry.where)}`]
            .filter(Boolean)
            .join(", "),
    grants: grants([entry]),
  }));
}
