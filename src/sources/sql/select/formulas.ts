// Computed fields: an operator's expression over one record's own fields.

import { ConfigError } from "../../../base/errors.js";
import { quote } from "../../../base/suggest.js";
import { type Database, DatabaseError } from "../../../database/database.js";
import { identifier, join, raw, type Sql, sql } from "../../../database/sql.js";
import type { FieldConfig, ResourceConfig } from "../config.js";
import { ROW, RuleLens, tableOf } from "../rules/rule-lens.js";
import type { Dialect } from "../schema/dialect.js";
import { declareType } from "../schema/fields.js";
import { couldFail, type Field, type Resource } from "../schema/model.js";
import type { Column, ValueType } from "../schema/tables.js";
import { compile } from "./expression.js";
import { outermostScope } from "./query.js";
import { parseQuery } from "./read-query.js";
import { Refusal } from "./refusal.js";
import { TYPES_BY_ID } from "./result.js";
import { flavorOf } from "./select.js";
import type { Expression } from "./syntax.js";
import type { Value } from "./value.js";

const MOST_BYTES = 2 ** 24;
const LEAD = "select ";

async function parseFormula(text: string): Promise<Expression> {
  const { body, ctes, order, limit, offset } = await parseQuery(LEAD + text);
  const isBare =
    body.is === "select" && !body.from.length && !body.where && !body.groups.length && !body.having && !body.distinct;
  const [only, other] = isBare && !ctes.length && !order.length && !limit && !offset ? body.outputs : [];
  if (!only || other || only.name) throw new Refusal("It must be one expression, such as price * quantity.");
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
  const { type = "any", mayBeDate, spells } = value.type ?? {};
  if (spells === "day" || spells === "time") return { type: spells === "day" ? "date" : "instant" };
  return { type, mayBeDate };
}

async function computedField(
  name: string,
  settings: FieldConfig,
  resource: Resource,
  dialect: Dialect,
  database: Database,
): Promise<Field> {
  const [flavor, lens, uses] = [flavorOf(dialect), new RuleLens(dialect, undefined), new Set<Field>()];
  const seen = (field: Field): Value => {
    uses.add(field);
    const mayFail = couldFail(field);
    return {
      ...flavor.present(field.formula?.sql ?? lens.column(ROW, field), field.column),
      mayFail,
      failsEarly: mayFail,
    };
  };
  const columns = [...resource.fields.values(), ...resource.computed.values()].map((field) => ({
    name: field.name,
    value: () => seen(field),
  }));
  const outer = outermostScope({ source: "", flavor, tables: new Map(), params: [], mostBytes: MOST_BYTES });
  const scope = outer.inner({ ranges: [{ name: resource.name, columns }], columns, tables: [] });
  const value = compile(await parseFormula(settings.sql ?? ""), scope);
  let spelled: Sql = outer.statement.finish(flavor.typed(value));
  const type = await (dialect.isLooselyTyped ? looseType : nativeType)(database, resource, { ...value, sql: spelled });
  if (type.type === "float" && type.native) spelled = sql`(${spelled})::${raw(type.native)}`;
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
  const formula = { sql: spelled, uses: [...uses], mayFail: value.mayFail };
  return { name, alias: `f${resource.fields.size + resource.computed.size}`, column, read, write: false, formula };
}

/** Adds the fields that have `sql`, in the order given, so that one may use those before it. */
export async function addComputedFields(
  resource: Resource,
  config: ResourceConfig | null | undefined,
  dialect: Dialect,
  database: Database,
  place: string,
): Promise<void> {
  for (const [name, settings] of Object.entries(config?.fields ?? {})) {
    if (settings === "hidden" || settings.sql === undefined) continue;
    const fail = (message: string) => new ConfigError(`${place}.fields.${name}.sql: ${message}`);
    if (resource.fields.has(name) || resource.relations.has(name))
      throw fail(`${resource.path} already has ${quote(name)}. Choose another name.`);
    const [stray] = (["write", "default", "onUpdate", "generated"] as const).filter(
      (key) => settings[key] !== undefined,
    );
    if (stray) throw fail(`a computed field is never written, so it takes no ${quote(stray)}.`);
    const field = await computedField(name, settings, resource, dialect, database).catch((error: unknown) => {
      if (error instanceof Refusal)
        throw fail(new Refusal(error.message, error.at - LEAD.length).within(settings.sql ?? ""));
      throw error instanceof DatabaseError && error.fault !== "unavailable"
        ? fail(`${error.message.replaceAll("pg_catalog.", "")}.`)
        : error;
    });
    declareType(field.column, settings, dialect, `${place}.fields.${name}`);
    resource.computed.set(name, field);
  }
}
