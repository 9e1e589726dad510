// Computed fields: an operator's expression over one record's own fields.

import { ConfigError } from "../../../base/errors.js";
import { quote } from "../../../base/suggest.js";
import { type Database, DatabaseError } from "../../../database/database.js";
import { identifier, join, raw, type Sql, sql } from "../../../database/sql.js";
import type { FieldConfig, ResourceConfig } from "../config.js";
import { ROW, RuleView, tableOf } from "../rules/rule-lens.js";
import type { Dialect } from "../schema/dialect.js";
import { declareType } from "../schema/fields.js";
import { couldFail, type Field, type Resource } from "../schema/model.js";
import type { Column, ValueType } from "../schema/tables.js";
import { compile } from "./expression.js";
import { outermostScope } from "./query.js";
import { parseQuery } from "./read-query.js";
import { QueryError } from "./refusal.js";
import { TYPES_BY_ID } from "./result.js";
import { selectDialectOf } from "./select.js";
import type { Expression } from "./syntax.js";
import type { Value } from "./value.js";

const MAX_BYTES = 2 ** 24;
const LEAD = "select ";

async function parseFormula(text: string): Promise<Expression> {
  const { body, ctes, order, limit, offset } = await parseQuery(LEAD + text);
  const isBare =
    body.is === "select" && !body.from.length && !body.where && !body.groups.length && !body.having && !body.distinct;
  const [only, other] = isBare && !ctes.length && !order.length && !limit && !offset ? body.outputs : [];
  if (!only || other || only.name) throw new QueryError("It must be one expression, such as price * quantity.");
  return only.of;
}

/** Asks PostgreSQL for an expression's type, over a row of nulls, so that no right to the table is needed. */
async function nativeType(database: Database, { fields }: Resource, value: Value): Promise<ValueType> {
  const nulls = [...fields.values()].map(
    ({ column }) => sql`NULL::${raw(column.native ?? "text")} AS ${identifier(column.name)}`,
  );
  const [[id, name] = []] = await database.query(sql`SELECT oid::text AS c0, typname::text AS c1 FROM pg_type
    WHERE oid = pg_typeof((SELECT ${value.sql} FROM (SELECT ${join(nulls)} OFFSET 0) AS ${identifier(ROW)} WHERE false))`);
  const known = TYPES_BY_ID.get(String(id));
  if (value.type?.native && (!known || known.type === value.type.type)) return value.type;
  const native = identifier(String(name)).texts.join("");
  if (!known) return { type: "other", native };
  if (known.type === "decimal" && value.type?.type === "float") return { type: "float", native: '"float8"' };
  return { ...known, native, element: known.element && { ...known.element, native: native.replace('"_', '"') } };
}

async function looseType(database: Database, resource: Resource, value: Value): Promise<ValueType> {
  await database.query(sql`SELECT ${value.sql} FROM ${tableOf(resource)} WHERE 0`);
  const { type = "any", mayBeDate, dateText } = value.type ?? {};
  if (dateText === "day" || dateText === "time") return { type: dateText === "day" ? "date" : "instant" };
  return { type, mayBeDate };
}

async function computedField(
  name: string,
  settings: FieldConfig,
  resource: Resource,
  dialect: Dialect,
  database: Database,
): Promise<Field> {
  const [selectDialect, view, uses] = [selectDialectOf(dialect), new RuleView(dialect, undefined), new Set<Field>()];
  const seen = (field: Field): Value => {
    uses.add(field);
    const mayFail = couldFail(field);
    return {
      ...selectDialect.present(field.formula?.sql ?? view.column(ROW, field), field.column),
      mayFail,
      failsEarly: mayFail,
    };
  };
  const columns = [...resource.fields.values(), ...resource.computed.values()].map((field) => ({
    name: field.name,
    value: () => seen(field),
  }));
  const outer = outermostScope({
    source: "",
    dialect: selectDialect,
    tables: new Map(),
    params: [],
    maxBytes: MAX_BYTES,
  });
  const scope = outer.inner({ ranges: [{ name: resource.name, columns }], columns, tables: [] });
  const value = compile(await parseFormula(settings.sql ?? ""), scope);
  let printed: Sql = outer.statement.finish(selectDialect.typed(value));
  const type = await (dialect.isLooselyTyped ? looseType : nativeType)(database, resource, { ...value, sql: printed });
  if (type.type === "float" && type.native) printed = sql`(${printed})::${raw(type.native)}`;
  const { read = true, description, values = type.values } = settings;
  const column: Column = {
    ...type,
    name,
    nullable: true,
    hasDefault: true,
    generated: true,
    isIndexed: false,
    description,
    values,
  };
  const formula = { sql: printed, uses: [...uses], mayFail: value.mayFail };
  return { name, alias: `f${resource.fields.size + resource.computed.size}`, column, read, write: false, formula };
}

/** Adds the fields that have `sql`, in the order given, so that one may use those before it. */
export async function addComputedFields(
  resource: Resource,
  config: ResourceConfig | null | undefined,
  dialect: Dialect,
  database: Database,
  configPath: string,
): Promise<void> {
  for (const [name, settings] of Object.entries(config?.fields ?? {})) {
    if (settings === "hidden" || settings.sql === undefined) continue;
    const fail = (message: string) => new ConfigError(`${configPath}.fields.${name}.sql: ${message}`);
    if (resource.fields.has(name) || resource.relations.has(name))
      throw fail(`${resource.path} already has ${quote(name)}. Choose another name.`);
    const [stray] = (["write", "default", "onUpdate", "generated"] as const).filter(
      (key) => settings[key] !== undefined,
    );
    if (stray) throw fail(`a computed field is never written, so it takes no ${quote(stray)}.`);
    const field = await computedField(name, settings, resource, dialect, database).catch((error: unknown) => {
      if (error instanceof QueryError)
        throw fail(new QueryError(error.message, error.at - LEAD.length).within(settings.sql ?? ""));
      throw error instanceof DatabaseError && error.kind !== "unavailable"
        ? fail(`${error.message.replaceAll("pg_catalog.", "")}.`)
        : error;
    });
    declareType(field.column, settings, dialect, `${configPath}.fields.${name}`);
    resource.computed.set(name, field);
  }
}
