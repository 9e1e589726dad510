import { CallError } from "../../../base/errors.js";
import { quote } from "../../../base/suggest.js";
import type { Rights, Ruling } from "../../../catalog/rights.js";
import type { Rule } from "../../../catalog/rules.js";
import { ACTIONS } from "../config.js";
import { type Field, isPossible, type Resource } from "../schema/model.js";
import type { Access } from "./access.js";
import { ALWAYS, NEVER } from "./filter.js";

function tenantRefusal({ rules }: Access, resource: Resource): string | undefined {
  try {
    rules.within(resource);
    return undefined;
  } catch (error) {
    if (error instanceof CallError) return error.message;
    throw error;
  }
}

/** Asks the same `Access` that builds the caller's queries, so the answer cannot drift from them. */
export function rightsOf(access: Access, resource: Resource, hasSession: boolean): Rights {
  const ruling = (rule: Rule | undefined): Ruling => ({
    rule,
    grants(entry) {
      const granted = access.grant(resource, entry);
      if (!granted || granted === NEVER) return "none";
      return granted === ALWAYS ? "all" : "some";
    },
  });
  const { tenant, key, rules, approve } = resource;
  const { readOnly } = access.caller;
  const refusal = tenantRefusal(access, resource);
  const isHidden = ({ name }: Field) => !access.fields(resource).has(name);
  const isGuarded = (field: Field) => !access.isUnmasked(resource, field);
  const guarded = [...resource.fields.values(), ...resource.computed.values()].filter(isGuarded);
  return {
    actions: ACTIONS.filter((action) => isPossible(resource, action)).map((name) => ({
      name,
      isAllowed: !refusal && access.may(resource, name) && (!readOnly || name === "read" || name === "get"),
      needsApproval: approve.has(name),
      ruling: ruling(rules[name]),
    })),
    fields: guarded.map((field) => ({
      name: field.name,
      state: isHidden(field) ? "hidden" : "masked",
      ruling: ruling(field.read),
    })),
    remarks: [
      refusal ?? (tenant && `Only rows whose ${quote(tenant.name)} is the caller's tenant.`),
      hasSession && "The database's own grants and row policies apply as well.",
      key.some(isHidden) && "The key is hidden, so no call can name one record.",
      ...guarded.map(({ name, formula }) => {
        const source = formula?.uses.find(isGuarded);
        return source && `${quote(name)} is computed from ${quote(source.name)}, and shows only where that does.`;
      }),
    ].filter((remark) => typeof remark === "string"),
  };
}
