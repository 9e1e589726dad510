// Computed fields: an operator's expression over one record's own fields.

import { ConfigError } from "../../base/errors.js";
import { quote } from "../../base/suggest.js";
import { type Database, DatabaseError } from "../../database/database.js";
import type { FieldConfig, ResourceConfig } from "../config.js";
import { ROW, RuleView } from "../rules/rule-view.js";
import type { Dialect } from "../schema/dialect.js";
import { declareType } from "../schema/fields.js";
import { couldFail, type Field, type Resource } from "../schema/model.js";
import type { Column } from "../schema/tables.js";
import type { SelectDialect } from "./dialect.js";
import { compile } from "./expression.js";
import { parseQuery } from "./parse-query.js";
import { outermostScope } from "./query.js";
import { QueryError } from "./query-error.js";
import type { Expression } from "./syntax.js";
import type { Value } from "./value.js";
import { doubtsOf } from "./value.js";

const MAX_BYTES = 2 ** 24;
const LEAD = "select ";

type ReadDialects = { dialect: Dialect; selectDialect: SelectDialect };

async function parseFormula(text: string, dialect: SelectDialect): Promise<Expression> {
  const { body, ctes, order, limit, offset } = await parseQuery(LEAD + text, dialect);
  const isBare =
    body.is === "select" && !body.from.length && !body.where && !body.groups.length && !body.having && !body.distinct;
  const [only, other] = isBare && !ctes.length && !order.length && !limit && !offset ? body.outputs : [];
  if (!only || other || only.name) throw new QueryError("It must be one expression, such as price * quantity.");
  return only.of;
}

async function computedField(
  name: string,
  settings: FieldConfig,
  resource: Resource,
  { dialect, selectDialect }: ReadDialects,
  database: Database,
): Promise<Field> {
  const [view, uses] = [new RuleView(dialect, undefined), new Set<Field>()];
  const seen = (field: Field): Value => {
    uses.add(field);
    const mayFail = couldFail(field);
    return {
      ...selectDialect.present(field.formula?.sql ?? view.column(ROW, field), field.column),
      mayFail,
      failsEarly: mayFail,
      hasDerivedCollation: field.formula?.hasDerivedCollation,
    };
  };
  const columns = [...resource.fields.values(), ...resource.computed.values()].map((field) => ({
    name: field.name,
    aliases: [field.column.name, field.formerName ?? field.name],
    value: () => seen(field),
  }));
  const outer = outermostScope({
    source: "",
    dialect: selectDialect,
    tables: new Map(),
    params: [],
    maxBytes: MAX_BYTES,
  });
  const scope = outer.inner({ ranges: [{ name: resource.name, columns }], columns, sources: [] });
  const value = compile(await parseFormula(settings.sql ?? "", selectDialect), scope);
  const unchecked = { ...value, sql: outer.statement.finish(selectDialect.typed(value)) };
  const { type, sql: printed } = await selectDialect.checkFormula(database, resource, unchecked);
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
  const formula = {
    sql: printed,
    uses: [...uses],
    mayFail: value.mayFail,
    hasDerivedCollation: doubtsOf([value], value.type).hasDerivedCollation,
  };
  return {
    name,
    alias: `f${resource.fields.size + resource.computed.size}`,
    column,
    read,
    write: false,
    isLazy: settings.lazy,
    formula,
  };
}

/** Adds the fields that have `sql`, in the order given, so that one may use those before it. */
export async function addComputedFields(
  resource: Resource,
  config: ResourceConfig | null | undefined,
  dialects: ReadDialects,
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
    const field = await computedField(name, settings, resource, dialects, database).catch((error: unknown) => {
      if (error instanceof QueryError)
        throw fail(new QueryError(error.message, error.at - LEAD.length).within(settings.sql ?? ""));
      throw error instanceof DatabaseError && error.kind !== "unavailable"
        ? fail(`${dialects.selectDialect.reword?.(error.message, error).said ?? error.message}.`)
        : error;
    });
    declareType(field.column, settings, dialects.dialect, `${configPath}.fields.${name}`);
    resource.computed.set(name, field);
  }
}
