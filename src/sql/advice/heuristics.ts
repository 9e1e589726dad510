// Guesses from column names and sample values. They never affect a query: `init` proposes them, and `check` warns.

import { type DateFormat, UNITS } from "../../base/stored-time.js";
import { parseMoment } from "../../base/time.js";
import { type Database, DatabaseError } from "../../database/database.js";
import { identifier, raw, sql } from "../../database/sql.js";
import type { Dialect } from "../schema/dialect.js";
import type { Field } from "../schema/model.js";
import type { Table } from "../schema/tables.js";
import { isTemporal, isUndeclaredFlag } from "../schema/values.js";

const CREDENTIAL =
  /(^|_)(password|passwd|pwd|passphrase|secrets?|tokens?|salt|otp|credentials?|(api|access|private|secret|session|signing|encryption)_?key|key_hash|(recovery|backup)_codes)(_|$)|^encrypted_/;
const ABOUT_A_CREDENTIAL = /_(id|at|on|type|count|name|url|length|enabled|required)$/;
const TENANT = /^(tenant|org|organi[sz]ation|workspace)(_id)?$/;
const SAMPLED_ROWS = 100;
const [PLAUSIBLE_FROM, PLAUSIBLE_TO] = [Date.parse("1990-01-01"), Date.parse("2100-01-01")];

export const looksLikeACredential = ({ name, column }: Field): boolean =>
  CREDENTIAL.test(name) &&
  !ABOUT_A_CREDENTIAL.test(name) &&
  ["text", "uuid", "blob", "json", "any", "array"].includes(column.type) &&
  !isTemporal(column);

export const looksLikeATenant = ({ name }: Field): boolean => TENANT.test(name);

/** What it takes to read sample values. */
export interface Sampler {
  database: Database;
  dialect: Dialect;
}

/** Whether a column that is taken for a boolean has another value than 0 and 1 in its first rows. */
export async function holdsOtherIntegers(sampler: Sampler, table: Table, field: Field): Promise<boolean> {
  if (!isUndeclaredFlag(field.column) || table.isView) return false;
  return (await samplesOf(sampler, table, field, SAMPLED_ROWS)).some((value) => !["0", "1"].includes(String(value)));
}

/** Some non-null values of a column. Returns none if the table cannot be read. */
export async function samplesOf(
  { database, dialect }: Sampler,
  table: Table,
  { column }: Field,
  withinRows?: number,
): Promise<unknown[]> {
  const name = identifier("t", column.name);
  const rows = withinRows
    ? sql`(SELECT ${name} FROM ${raw(table.sqlName)} AS t LIMIT ${withinRows})`
    : raw(table.sqlName);
  const value = dialect.output(name, { type: "text" });
  const found = await database
    .query(sql`SELECT ${value} FROM ${rows} AS t WHERE ${name} IS NOT NULL LIMIT ${SAMPLED_ROWS}`)
    .catch((error: unknown) => {
      if (error instanceof DatabaseError) return [];
      throw error;
    });
  return found.map(([sample]) => sample);
}

/** The date format that all these values have, if any. `date` means text with no time of day. */
export function dateFormatOf(samples: unknown[]): DateFormat | "date" | undefined {
  const moments = samples.map((each) => (typeof each === "string" ? parseMoment(each) : undefined));
  if (samples.length === 0) return undefined;
  if (moments.every((each) => each?.dateOnly)) return "date";
  if (!moments.includes(undefined)) return samples.every((each) => !String(each).includes("T")) ? "space" : "iso";
  const isIn = (micros: number) => (each: unknown) => {
    const ms = (Number(each) * micros) / 1000;
    return Number.isInteger(Number(each)) && ms >= PLAUSIBLE_FROM && ms <= PLAUSIBLE_TO;
  };
  const unit = UNITS.find(({ micros }) => samples.filter(isIn(micros)).length > samples.length / 2)?.name;
  return unit === "nanoseconds" ? undefined : unit;
}
