// A Lua table has no key order and holds no nulls, so the columns of a list of records are kept beside it.

import { type Fields, isRecord } from "./json.js";
import { compareText } from "./names.js";

export interface Columns {
  names: string[];
  /** Those that are null in every row. */
  empty: string[];
  /** The script named each column, so the answer says why an empty one is missing. */
  warnsOfEmpty?: boolean;
}

export const columnsOfList = new WeakMap<object, Columns>();

export function withColumns<T extends Fields>(rows: T[], names: string[], warnsOfEmpty?: boolean): T[] {
  const isEmpty = (name: string) => !rows.some((row) => Object.hasOwn(row, name) && (row[name] ?? null) !== null);
  columnsOfList.set(rows, { names, empty: names.filter(isEmpty), warnsOfEmpty });
  return rows;
}

/** Reads the JSON in which a VM keeps `Columns`. A script can neither read nor change it. */
export const parseColumns = (text: unknown): Columns | undefined =>
  typeof text === "string" ? (JSON.parse(text) as Columns) : undefined;

/** The columns of rows that a script may have changed: the known ones that remain, then the others by name. */
export function columnNames(rows: readonly unknown[], known?: Columns): string[] {
  const present = new Set<string>();
  for (const row of rows) if (isRecord(row)) for (const name of Object.keys(row)) present.add(name);
  const kept = (known?.names ?? []).filter(
    (name) => present.delete(name) || rows.length === 0 || known?.empty.includes(name),
  );
  return [...kept, ...[...present].sort(compareText)];
}
