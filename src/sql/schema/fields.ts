// Turns a table's columns into fields, and applies each field's settings.

import { ConfigError } from "../../base/errors.js";
import { declaredUnit } from "../../base/stored-time.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import type { FieldConfig, ResourceConfig } from "../config.js";
import type { Dialect } from "./dialect.js";
import type { Field } from "./model.js";
import { FieldMap, Naming } from "./naming.js";
import type { Column, ColumnType, Table, ValueType } from "./tables.js";
import { isNumeric, isTemporal, isUndeclaredFlag } from "./values.js";

export function fieldAt(fields: FieldMap<Field>, name: string, configPath: string): Field {
  const field = fields.forSetting(name, (message) => new ConfigError(`${configPath}: ${message}`));
  if (field) return field;
  throw new ConfigError(
    `${configPath}: unknown field ${quote(name)}.${suggestFrom(name, [...fields.keys()], "Fields")}`,
  );
}

/** Why a column cannot be read as this type, on an engine that enforces column types. */
function typeConflict(column: Column, type: ColumnType): string | undefined {
  const isFit = type === "text" || column.type === "text" || (type !== "json" && isNumeric(column));
  return isFit ? undefined : `a column of type ${column.native?.replaceAll('"', "")} cannot be read as ${type}.`;
}

/** Applies the `type` and `stored` settings to a column. */
export function declareType(
  column: Column,
  { type, stored }: Pick<FieldConfig, "type" | "stored">,
  dialect: Dialect,
  configPath: string,
): void {
  const fail = (key: string, message: string) => new ConfigError(`${configPath}.${key}: ${message}`);
  // Setting `stored` on a column that is only named like a date declares it to be one.
  const wanted = type ?? (stored && column.mayBeDate ? "instant" : undefined);
  column.isDeclared = !!(type || stored);
  if (wanted) column.mayBeDate = false;
  if (wanted === "integer" && column.type !== "integer") {
    if (!column.holdsIntegers) throw fail("type", "`integer` is only for a TINYINT(1) that holds no boolean.");
    column.type = wanted;
  }
  if (wanted && wanted !== column.type) {
    const fault = dialect.enforcesColumnTypes && typeConflict(column, wanted);
    if (fault) throw fail("type", fault);
    const plain: Partial<ValueType> = {
      values: undefined,
      enumName: undefined,
      element: undefined,
      subtype: undefined,
      format: undefined,
      byteLength: undefined,
      isStructured: false,
      isUnordered: false,
    };
    Object.assign(column, plain, { type: wanted, storedType: column.type });
  }
  column.stored = stored ?? column.stored;
  if (stored && !isTemporal(column))
    throw fail("stored", "it says how dates are stored, so it needs `type: instant` or `type: date`.");
  if (!dialect.hasDateTypes || !isTemporal(column)) return;
  if (stored && !column.storedType)
    throw fail("stored", `${dialect.name} has a date type for this column, so it has no stored format.`);
  if (column.storedType === "text" && declaredUnit(column))
    throw fail("stored", "a text column takes `iso` or `space`.");
  if (column.storedType && column.storedType !== "text" && !declaredUnit(column))
    throw fail("stored", "a number needs its unit: `seconds`, `milliseconds` or `microseconds`.");
}

/** As booleans, the tenants 1 and 2 would be one, and so would two keys. */
export function keepIntegersApart(fields: Field[]): void {
  for (const { column } of fields) if (isUndeclaredFlag(column)) column.type = "integer";
}

function declareGenerators(field: Field, settings: FieldConfig, configPath: string): void {
  const { column } = field;
  const isDated = isTemporal(column) || column.mayBeDate;
  for (const key of ["default", "onUpdate"] as const) {
    const fail = (message: string) => new ConfigError(`${configPath}.${key}: ${message}`);
    if (settings[key] && (column.generated || settings.generated)) throw fail("the database makes this field's value.");
    if (settings[key] === "now" && !isDated)
      throw fail("`now` needs a date field. If this is one, add `type: instant`.");
    if (settings[key] === "uuid" && (!["text", "uuid", "any"].includes(column.type) || (column.maxLength ?? 36) < 36))
      throw fail("`uuid` needs a field that holds 36 characters of text, or a UUID.");
  }
  field.onCreate = settings.default;
  field.onUpdate = settings.onUpdate;
  column.hasDefault ||= !!settings.default || !!settings.generated;
  column.generated ||= !!settings.generated;
}

/** Whether its times may lack a zone, so that the source's `timezone` applies. */
export const isZoneless = (column: ValueType): boolean =>
  !!column.mayBeDate || (column.type === "instant" && !column.hasTimeZone && !declaredUnit(column));

export function buildFields(
  table: Table,
  config: ResourceConfig | undefined,
  dialect: Dialect,
  zone: string | undefined,
  configPath: string,
) {
  const naming = new Naming(table.columns, (each) => each.name);
  const fields = new FieldMap<Field>(naming, Object.keys(config?.fields ?? {}));
  for (const [column, name] of naming.names) {
    const [alias, formerName] = [`f${fields.size}`, naming.formerNameOf(column)];
    fields.set(name, { name, formerName, alias, column: { ...column }, read: true, write: true });
  }
  const configured = new Set<Field>();
  for (const [name, given] of Object.entries(config?.fields ?? {})) {
    if (given !== "hidden" && given.sql !== undefined) continue;
    const field = fieldAt(fields, name, `${configPath}.fields`);
    if (configured.has(field))
      throw new ConfigError(
        `${configPath}.fields: the column ${JSON.stringify(field.column.name)} has settings under two names.`,
      );
    configured.add(field);
    const settings: FieldConfig = given === "hidden" ? { read: false } : given;
    const { read = true, write = read, description, values } = settings;
    Object.assign(field, { read, write, isLazy: settings.lazy });
    declareType(field.column, settings, dialect, `${configPath}.fields.${name}`);
    declareGenerators(field, settings, `${configPath}.fields.${name}`);
    field.column.description = description ?? field.column.description;
    field.column.values = values ?? field.column.values;
  }
  for (const { column } of zone ? fields.values() : []) {
    if (isZoneless(column)) column.zone = zone;
    if (column.element && isZoneless(column.element)) column.element = { ...column.element, zone };
  }
  return fields;
}
