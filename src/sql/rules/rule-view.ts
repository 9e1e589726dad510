// The view of the database that rules are evaluated in, and the check of rules at startup.

import { CallError, ConfigError } from "../../base/errors.js";
import { isRecord } from "../../base/json.js";
import { NameMap } from "../../base/names.js";
import { quote } from "../../base/suggest.js";
import { type Caller, isReference, resolveValue } from "../../catalog/caller.js";
import type { Rule } from "../../catalog/rules.js";
import { identifier, Labelled, raw, type Sql, sql } from "../../database/sql.js";
import type { Dialect } from "../schema/dialect.js";
import type { Field, Resource } from "../schema/model.js";
import { castValue, isUndeclaredFlag, typeMismatchMessage } from "../schema/values.js";
import type { DatabaseView } from "./conditions.js";
import { columnOf } from "./conditions.js";
import type { Filter, FilterNames } from "./filter.js";
import { ALWAYS, parseFilter } from "./filter.js";

/** The table alias of the row that a rule tests. */
export const ROW = "r";

/**
 * Labels each place where a statement reads a resource. With `shows`, rows that pass that filter may reach the caller.
 */
export interface TableRead {
  resource: Resource;
  shows?: Filter;
}

/** The table, with no rule applied. */
export const unfilteredTable = (resource: Resource): Sql =>
  new Labelled<TableRead>(raw(resource.table.sqlName), { resource });

/** The unfiltered table under the alias `ROW`. */
export const tableOf = ({ table }: Resource): Sql => sql`${raw(table.sqlName)} AS ${identifier(ROW)}`;

/** A field's column under the alias `ROW`. */
export const rowColumn = (field: Field): Sql => columnOf(ROW, field);

/** A rule names an attribute that this caller lacks, or one that is not of the column's type. */
export class UnusableAttributeError extends Error {}

/**
 * The view that rules use: every field, and every row of the caller's tenant. Other rules do not apply, so rules never
 * recurse.
 */
export class RuleView implements DatabaseView, FilterNames {
  /** Without a caller, it only validates rules. */
  constructor(
    readonly dialect: Dialect,
    private readonly caller: Caller | undefined,
  ) {}

  fields = (resource: Resource) => resource.fields;
  /** A rule is a setting, so it may name a field by its column, and never by a name that is ambiguous. */
  field = ({ fields }: Resource, key: string) =>
    fields.forSetting(key, (message) => new CallError("invalid_filter", message));
  relations = ({ relations }: Resource) =>
    [...relations.values()].some(({ target }) => target.hasInvalidSettings)
      ? new NameMap([...relations].filter(([, { target }]) => !target.hasInvalidSettings))
      : relations;
  rows = unfilteredTable;

  column(alias: string, field: Field): Sql {
    const value = columnOf(alias, field);
    return field.column.lacksCollation ? this.dialect.collated(value, field.column) : value;
  }

  /** The caller's tenant, as a value of the resource's tenant column. */
  tenantValue({ tenant, path }: Resource): unknown {
    const given = this.caller?.tenant;
    const cast = tenant && given !== "" && given !== null ? castValue(given, tenant.column, "store") : undefined;
    if (cast === undefined)
      throw new CallError("forbidden", `${path} belongs to a tenant, and this caller has no valid one.`);
    return cast;
  }

  tenantFilter(resource: Resource): Filter {
    const { tenant } = resource;
    return tenant && this.caller ? { is: "in", field: tenant, values: [this.tenantValue(resource)] } : ALWAYS;
  }

  substitute({ column }: Field, operand: unknown, parse: (value: unknown) => Filter): Filter {
    const { caller } = this;
    const operands = [operand].flat();
    if (!caller) operands.forEach(assertKnownReference);
    if (!operands.some(isReference)) return parse(operand);
    if (!caller) return ALWAYS;
    const resolve = (value: unknown) => {
      const resolved = resolveValue(value, caller);
      // As a boolean, the caller's 1 would also match the rows of 2.
      const isAmbiguous = isUndeclaredFlag(column) && [resolved].flat().some((each) => /^\d+$/.test(String(each)));
      if (resolved === undefined || isAmbiguous) throw new UnusableAttributeError();
      return resolved;
    };
    try {
      return parse(Array.isArray(operand) ? operand.map(resolve) : resolve(operand));
    } catch (error) {
      throw error instanceof CallError ? new UnusableAttributeError() : error;
    }
  }
}

function assertKnownReference(value: unknown): void {
  if (typeof value !== "string" || !/^\$[a-z]/i.test(value) || isReference(value)) return;
  throw new CallError(
    "invalid_filter",
    `${quote(value)} is no reference. References look like $actor.id, $tenant and $context.token.`,
  );
}

/** Throws a `ConfigError` if a rule or `set` names a missing field, or has a value of the wrong type. */
export function checkRules(source: string, resource: Resource, dialect: Dialect): void {
  const view = new RuleView(dialect, undefined);
  const at = (key: string, check: () => void) => {
    try {
      check();
    } catch (error) {
      if (!(error instanceof CallError)) throw error;
      throw new ConfigError(`sources.${source}.resources.${resource.name}.${key}: ${error.message}`);
    }
  };
  const checkRule = (key: string, rule: Rule | undefined) => {
    for (const clause of [rule].flat())
      if (isRecord(clause) && clause.where) at(key, () => parseFilter(view, resource, clause.where));
  };
  for (const [action, rule] of Object.entries(resource.rules)) checkRule(`allow.${action}`, rule);
  for (const [action, rule] of resource.approve) checkRule(`approve.${action}`, rule);
  for (const { name, read, write } of [...resource.fields.values(), ...resource.computed.values()]) {
    checkRule(`fields.${name}.read`, read);
    checkRule(`fields.${name}.write`, write);
  }
  for (const [{ name, column }, value] of resource.presets) {
    at("set", () => {
      assertKnownReference(value);
      const fits = isReference(value) || value === null || castValue(value, column, "store") !== undefined;
      if (!fits) throw new CallError("invalid_input", typeMismatchMessage(name, column, value));
    });
  }
}
