// Turns what a script hands over into a file's bytes.

import { createReadStream } from "node:fs";
import { appendFile, rm, writeFile } from "node:fs/promises";
import { type Columns, columnNames, columnsOfList } from "../base/columns.js";
import { CallError } from "../base/errors.js";
import {
  asBytes,
  asList,
  describeValue,
  type Fields,
  isRecord,
  ownValue,
  parseJson,
  stringifyJson,
} from "../base/json.js";
import { asInLua } from "../base/stored-json.js";
import { quote } from "../base/suggest.js";
import { csvHeader, csvLines, csvRows, recordsIn } from "../formats/csv.js";
import { endingOf } from "./names.js";

/** Where a file's bytes go. */
export interface Sink {
  write(bytes: string | Uint8Array): Promise<void>;
  /** Throws if so many more bytes would not fit. */
  assertRoom(bytes: number): void;
  /** A path for a temporary file, which is deleted with this one. */
  readonly scratchPath: string;
}

/** Writes a file, and returns its number of rows if it has any. */
export type Content = (sink: Sink) => Promise<number | undefined>;

type Pages = AsyncIterable<unknown[]> | Iterable<unknown[]>;

function plain(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(plain);
  if (!isRecord(value) || value instanceof Date) return asInLua(value);
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, plain(item)]));
}

const jsonOf = (value: unknown) => stringifyJson(plain(value));

const json =
  (pages: Pages, isLines: boolean): Content =>
  async (sink) => {
    let rows = 0;
    for await (const page of pages) {
      const lineOf = (item: unknown) => (isLines ? `${jsonOf(item)}\n` : `${rows ? "," : "["}\n${jsonOf(item)}`);
      let text = "";
      for (const item of page) {
        text += lineOf(item);
        rows++;
      }
      await sink.write(text);
    }
    if (!isLines) await sink.write(rows ? "\n]\n" : "[]\n");
    return rows;
  };

async function* linesIn(path: string): AsyncIterable<string> {
  let rest = "";
  for await (const chunk of createReadStream(path, "utf8")) {
    const lines = String(chunk).split("\n");
    lines[0] = rest + lines[0];
    rest = lines.pop() ?? "";
    yield* lines;
  }
}

/** Any page of an API may bring a new column. So the pages of a list whose columns are not known wait on disk. */
const csv =
  (pages: Pages): Content =>
  async (sink) => {
    let columns: string[] | undefined;
    const found = new Set<string>();
    let [rows, spooled, isSpooling] = [0, 0, false];
    for await (const page of pages) {
      const records = recordsIn(page, "A .csv file");
      rows += records.length;
      if (!columns && !isSpooling) {
        columns = columnsOfList.get(page)?.names;
        isSpooling = !columns;
        await (columns ? sink.write(csvHeader(columns)) : writeFile(sink.scratchPath, "", { mode: 0o600 }));
      }
      if (columns) {
        await sink.write(csvLines(records, columns));
        continue;
      }
      for (const record of records) for (const name of Object.keys(record)) found.add(name);
      const line = `${jsonOf(records.map((record) => [...found].map((name) => ownValue(record, name) ?? "")))}\n`;
      spooled += Buffer.byteLength(line);
      sink.assertRoom(spooled);
      await appendFile(sink.scratchPath, line);
    }
    if (!isSpooling) return rows;
    const names = [...found];
    await sink.write(csvHeader(names));
    for await (const line of linesIn(sink.scratchPath))
      await sink.write(csvRows(parseJson(line) as unknown[][], names.length));
    await rm(sink.scratchPath);
    return rows;
  };

/** Rows, written as the name's ending says. */
export function rowsContent(name: string, pages: Pages): Content {
  const ending = endingOf(name);
  if (ending === ".csv") return csv(pages);
  if (ending === ".json" || ending === ".jsonl") return json(pages, ending === ".jsonl");
  throw new CallError(
    "invalid_input",
    `Rows go in a file that ends in .csv, .json or .jsonl, which ${quote(name)} does not.`,
  );
}

/** Text, bytes or a table. `known` are the columns of the query that its rows came from. */
export function valueContent(name: string, value: unknown, known: Columns | undefined): Content {
  const list = asList(value);
  const isJson = !list && isRecord(value) && endingOf(name) === ".json";
  const bytes = asBytes(value) ?? (isJson ? `${jsonOf(value)}\n` : undefined);
  if (bytes !== undefined) return async (sink) => void (await sink.write(bytes));
  if (!list)
    throw new CallError(
      "invalid_input",
      `file takes a name, then text, a list of records, or a callable and its input. Got ${describeValue(value)}.`,
    );
  const names = columnNames(list, known);
  const inOrder = (row: Fields) =>
    Object.fromEntries(names.flatMap((key) => (ownValue(row, key) === undefined ? [] : [[key, row[key]]])));
  const rows = known ? list.map((row) => (isRecord(row) ? inOrder(row) : row)) : list;
  columnsOfList.set(rows, { names, empty: [] });
  return rowsContent(name, [rows]);
}
