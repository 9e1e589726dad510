// Finds lost races. A write changes the newest version of a row, and not the one in the transaction's snapshot.

import { canonicalJson } from "../../base/json.js";
import { DatabaseError, type Row } from "../../database/database.js";
import { allOf, identifier, join, raw, type Sql, sql } from "../../database/sql.js";
import { ROW } from "../../sql/rules/rule-view.js";
import type { Column } from "../../sql/schema/tables.js";
import { asStored } from "../../sql/schema/values.js";
import type { Execute, InsertStatement, WriteDialect } from "../../sql/write/dialect.js";
import { bind } from "./operands.js";
import { asPlainNumber } from "./values.js";

const lostRace = () => new DatabaseError("serialization_failure", "the row has changed since the snapshot");

function fingerprintOf(column: Column): Sql {
  const value = identifier(ROW, column.name);
  const mayBeLong = ["text", "json", "blob"].includes(column.type) && (column.maxLength ?? Infinity) > 200;
  return mayBeLong ? sql`SHA2(${value}, 256)` : asPlainNumber(value, column);
}

const inAnyOrder = (rows: Row[]) => rows.map(canonicalJson).sort().join();

/** A locking read gives the newest version, so the two reads differ if another writer came first. */
export const lockUnchanged: WriteDialect["lockUnchanged"] = async ({ columns }, from, mode, execute) => {
  const stored = columns.filter(({ generated }) => !generated);
  const query = sql`SELECT ${join([raw("1"), ...stored.map(fingerprintOf)])} FROM ${from}`;
  const newest = await execute(sql`${query} ${raw(mode === "shared" ? "LOCK IN SHARE MODE" : "FOR UPDATE")}`);
  if (inAnyOrder(newest) !== inAnyOrder(await execute(query))) throw lostRace();
};

/** `names` are the columns of the violated key. Those that the insert gives are compared. */
export async function assertInSnapshot(
  { target, values, rawRows }: InsertStatement,
  names: string[],
  execute: Execute,
) {
  const given = values.flatMap(([{ name }], at) => (names.includes(name) ? at : []));
  const [row, other] = rawRows;
  if (!row || other || given.length === 0) return;
  const tests = given.map((at) => {
    const column = values[at]?.[0] as Column;
    return sql`${identifier(ROW, column.name)} = ${bind(row[at], asStored(column))}`;
  });
  const query = sql`SELECT 1 FROM ${target} WHERE ${allOf(tests)}`;
  if ((await execute(query)).length < (await execute(sql`${query} LOCK IN SHARE MODE`)).length) throw lostRace();
}
