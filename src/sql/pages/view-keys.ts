// Tells which callers get the same pages of a database, without writing any page.

import { digestOf, stringifyJson } from "../../base/json.js";
import { BoundedMap, memo, once } from "../../base/memo.js";
import { referencesIn, resolveValue } from "../../catalog/caller.js";
import { grantOf, type Rule } from "../../catalog/rules.js";
import { ACTIONS } from "../config.js";
import type { CallerAccess } from "../rules/access.js";
import { ALWAYS } from "../rules/filter.js";
import type { Resource } from "../schema/model.js";

const MAX_CALLERS = 1000;

/** Those that could differ between callers. */
function rulesOf({ rules, fields, computed }: Resource): Rule[] {
  const ofFields = [...fields.values(), ...computed.values()].flatMap(({ read, write }) => [read, write]);
  return [...ACTIONS.map((action) => rules[action] ?? false), ...ofFields].filter((rule) => typeof rule !== "boolean");
}

export class ViewKeys {
  private readonly rules = once(() => this.resources.map((resource) => ({ resource, rules: rulesOf(resource) })));
  private readonly distinctRules = once(() => [...new Set(this.rules().flatMap(({ rules }) => rules))]);
  /** By all that the rules read of a caller. Parsing each rule for each of thousands of tables is the slow part. */
  private readonly known = new BoundedMap<string, string>(MAX_CALLERS);

  constructor(private readonly resources: Resource[]) {}

  /** What each rule grants: nothing, some rows, or all. Pages depend on nothing else but `only` and `readOnly`. */
  keyFor(access: CallerAccess): string {
    const { caller } = access;
    const granted = stringifyJson(this.distinctRules().map((rule) => grantOf(rule, caller)));
    const values = [...new Set(referencesIn(granted))].map((reference) => resolveValue(reference, caller));
    return memo(this.known, digestOf([granted, values, caller.tenant]), () => {
      const grants = this.rules().flatMap(({ resource, rules }) => rules.map((rule) => access.grant(resource, rule)));
      return digestOf(grants.map((filter) => (filter === ALWAYS ? 2 : Number(!!filter))));
    });
  }
}
