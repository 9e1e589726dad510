import { stringify } from "yaml";
import type { Ruling, Share } from "../catalog/rights.js";

/** One entry of a rule, as the configuration spells it. */
export interface Clause {
  text: string;
  grants: Share;
}

const flow = (filter: unknown) =>
  stringify(filter, { collectionStyle: "flow", lineWidth: 0, aliasDuplicateObjects: false }).trim();

/** References stay unfilled and functions unopened, since what they give for a caller may be a credential. */
export function clausesOf({ rule, grants }: Ruling): Clause[] {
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
