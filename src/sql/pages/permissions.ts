// What one caller may do with a resource and why, for the console.

import { quote } from "../../base/suggest.js";
import type { Permissions, RuleEvaluation } from "../../catalog/permissions.js";
import { errorMessageOf } from "../../catalog/permissions.js";
import type { Rule } from "../../catalog/rules.js";
import type { CrudAction } from "../config.js";
import { ACTIONS } from "../config.js";
import type { CallerAccess } from "../rules/access.js";
import { ALWAYS, NEVER } from "../rules/filter.js";
import { type Field, isPossible, type Resource } from "../schema/model.js";
import { blockingFields, isRequired, presetsFor, writableFields } from "../write/input.js";

/** Why an action would fail for every input, although its rule allows it. */
function obstacleTo(access: CallerAccess, resource: Resource, action: CrudAction): string | undefined {
  const unlinked = [...resource.relations.values()]
    .filter(({ many, target }) => !many && target.exposed && !access.may(target, "get") && !access.may(target, "read"))
    .flatMap(({ local }) =>
      local.filter((field) => isRequired(field) && field !== resource.tenant && !resource.presets.has(field)),
    );
  const [blocking] = action === "create" ? [...blockingFields(access, resource), ...unlinked] : [];
  if (blocking) return `A create needs ${quote(blocking.name)}, and this caller has no value that they may give it.`;
  if (action === "update" && writableFields(access, resource, action).length === 0)
    return "This caller may change no field.";
  return errorMessageOf(() => action === "create" && presetsFor(access, resource));
}

/** Uses the same `CallerAccess` that builds the caller's queries, so the two cannot disagree. */
export function permissionsOf(access: CallerAccess, resource: Resource, hasSession: boolean): Permissions {
  const evaluation = (rule: Rule | undefined): RuleEvaluation => ({
    rule,
    grants(entry) {
      const granted = access.grant(resource, entry);
      if (!granted || granted === NEVER) return "none";
      return granted === ALWAYS ? "all" : "some";
    },
  });
  const { tenant, key, rules } = resource;
  const { readOnly } = access.caller;
  const refusal = errorMessageOf(() => access.rules.tenantFilter(resource));
  const possible = ACTIONS.filter((action) => isPossible(resource, action));
  const ruled = possible.filter(
    (action) => !refusal && access.may(resource, action) && (!readOnly || action === "read" || action === "get"),
  );
  const obstacles = new Map(ruled.map((action) => [action, obstacleTo(access, resource, action)]));
  const writes = ruled.includes("create") || ruled.includes("update");
  const gatedChildren = [...resource.relations.values()].filter(
    ({ many, target, foreignKey: { onDelete } }) =>
      many && onDelete !== "refuse" && target.approve.has(onDelete === "cascade" ? "delete" : "update"),
  );
  const isHidden = ({ name }: Field) => !access.fields(resource).has(name);
  const isGuarded = (field: Field) => !access.isUnmasked(resource, field);
  const guarded = [...resource.fields.values(), ...resource.computed.values()].filter(isGuarded);
  return {
    actions: possible.map((name) => ({
      name,
      isAllowed: ruled.includes(name) && !obstacles.get(name),
      needsApproval: access.gated(resource, name) !== NEVER,
      evaluation: evaluation(rules[name]),
    })),
    fields: [
      ...guarded.map((field) => ({
        name: field.name,
        state: isHidden(field) ? ("hidden" as const) : ("masked" as const),
        evaluation: evaluation(field.read),
      })),
      ...[...resource.fields.values()]
        .filter(
          (field) =>
            writes && field.write !== field.read && !isHidden(field) && access.grant(resource, field.write) !== ALWAYS,
        )
        .map(({ name, write }) => ({ name, state: "locked" as const, evaluation: evaluation(write) })),
    ],
    remarks: [
      ...obstacles.values(),
      ...gatedChildren.map(
        ({ target }) => ruled.includes("delete") && `A delete that reaches ${quote(target.path)} needs approval.`,
      ),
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
