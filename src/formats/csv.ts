// Reads and writes CSV, as in RFC 4180. The libraries are loaded on first use.

import { createRequire } from "node:module";
import { withColumns } from "../base/columns.js";
import { CallError, messageOf } from "../base/errors.js";
import { asList, describeValue, type Fields, isRecord, ownValue, setOwn, stringifyJson } from "../base/json.js";
import { once } from "../base/memo.js";
import { unusedName } from "../base/names.js";
import { asInLua } from "../base/stored-json.js";
import { quote, truncate } from "../base/suggest.js";

const require = createRequire(import.meta.url);
const parser = once(() => require("csv-parse/sync") as typeof import("csv-parse/sync"));
const writer = once(() => require("csv-stringify/sync") as typeof import("csv-stringify/sync"));

const SEPARATORS = [",", ";", "\t", "|"];
const SAMPLED_LINES = 20;

/** Spreadsheets run a cell that starts with one of these signs, also after blanks or in its full-width form. */
const FORMULA = /^[\t\r\n]|^\s*[=+\-@＝＋－＠]/;
const NUMBER = /^[+-]?\d+(\.\d+)?(e[+-]?\d+)?$/i;

const invalid = (message: string) => new CallError("invalid_input", message);

function cellOf(value: unknown): string {
  if (typeof value === "string") return FORMULA.test(value) && !NUMBER.test(value) ? `'${value}` : value;
  if (value === null || value === undefined) return "";
  if (typeof value !== "object") return String(value);
  if (value instanceof Uint8Array) return cellOf(asInLua(value));
  if (value instanceof Date) return value.toJSON() ?? "";
  const isBytes = isRecord(value) && typeof value.base64 === "string" && Object.keys(value).length === 1;
  return isBytes ? cellOf(value.base64) : stringifyJson(value);
}

function linesOf(rows: string[][], width: number): string {
  // A line with one empty cell would be blank, and readers skip those.
  const empty = width === 1 ? [/^$/] : [];
  // A spreadsheet may split at another separator, and would then find a formula in the middle of a cell.
  return writer().stringify(rows, {
    record_delimiter: "\r\n",
    quoted_match: [/[\r\n;\t|]/, ...empty],
    quoted_empty: width === 1 || undefined,
  });
}

export const csvHeader = (columns: string[]): string =>
  columns.length ? linesOf([columns.map(cellOf)], columns.length) : "";

/** A row that is too short is padded. */
export const csvRows = (rows: unknown[][], width: number): string =>
  linesOf(
    rows.map((row) => Array.from({ length: width }, (_, index) => cellOf(row[index]))),
    width,
  );

export const csvLines = (rows: Fields[], columns: string[]): string =>
  linesOf(
    rows.map((row) => columns.map((name) => cellOf(ownValue(row, name)))),
    columns.length,
  );

/** `what` names the caller in messages. */
export function recordsIn(value: unknown, what: string): Fields[] {
  const list = asList(value);
  if (!list) throw invalid(`${what} takes a list of records, got ${describeValue(value)}.`);
  return list.map((row, index) => {
    if (isRecord(row) || asList(row)?.length === 0) return isRecord(row) ? row : {};
    throw invalid(`${what} takes a list of records, and item ${index + 1} is ${describeValue(row)}.`);
  });
}

function textOf(bytes: Buffer): string {
  const encoding = { fffe: "utf-16le", feff: "utf-16be" }[bytes.toString("hex", 0, 2)] ?? "utf-8";
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    if (!text.includes("\0")) return text;
  } catch {}
  throw invalid("csv.decode was given bytes that are not text in UTF-8, or in UTF-16 with a byte-order mark.");
}

/** A line of blanks is skipped, and one with another number of cells than the first is an error. */
function parse(text: string, delimiter: string, options: object = {}): string[][] {
  let width = 0;
  const on_record = (cells: string[], { lines }: { lines: number }) => {
    width ||= cells.length;
    if (cells.length === width) return cells;
    if (cells.length === 1 && !cells[0]?.trim()) return null;
    throw new Error(`The first line has ${width} cells, and line ${lines} has ${cells.length}`);
  };
  const lineEnds = ["\r\n", "\n", "\r"];
  const settings = {
    delimiter,
    record_delimiter: lineEnds,
    skip_empty_lines: true,
    relax_column_count: true,
    on_record,
  };
  return parser().parse(text, { ...settings, ...options });
}

/** The separator that splits the header, and gives the first lines as many cells. */
function separatorOf(text: string): string {
  const widthsFor = (options: object) =>
    SEPARATORS.map((separator) => {
      try {
        return { separator, width: parse(text, separator, options)[0]?.length ?? 0 };
      } catch {
        return { separator, width: 0 };
      }
    }).sort((a, b) => b.width - a.width);
  const [best, second] = widthsFor({ to: SAMPLED_LINES });
  if (best && best.width > 1 && best.width === second?.width)
    throw invalid(
      `The separator could be ${JSON.stringify(best.separator)} or ${JSON.stringify(second.separator)}. Name it, as in csv.decode(text, { separator = ";" }).`,
    );
  // If none fits, the header's own lets the error name the line that differs.
  const [found] = best && best.width > 1 ? [best] : widthsFor({ to: 1, relax_quotes: true });
  return found && found.width > 1 ? found.separator : ",";
}

function headerOf(cells: string[]): string[] {
  const names = new Set<string>();
  for (const [index, cell] of cells.entries()) {
    const name = cell.trim() || unusedName(`column_${index + 1}`, new Set(cells));
    if (names.has(name)) throw invalid(`The CSV text has two columns called ${quote(name)}.`);
    names.add(name);
  }
  return [...names];
}

/** The first line names the columns. Every value is text. */
export function decodeCsv(bytes: Buffer, separator?: string): { records: Fields[]; warning?: string } {
  const whole = textOf(bytes);
  // Excel's way to name the separator.
  const [declaration = "", declared] = /^sep=(.)(?=[\r\n])/.exec(whole) ?? [];
  const text = whole.slice(declaration.length);
  const delimiter = separator ?? declared ?? separatorOf(text);
  let lines: string[][];
  try {
    lines = parse(text, delimiter);
  } catch (error) {
    throw invalid(
      `The text is not valid CSV with the separator ${JSON.stringify(delimiter)}. ${truncate(messageOf(error), 200)}.`,
    );
  }
  const header = lines.shift() ?? [];
  // A separator at the end of each line makes no column.
  while (header.at(-1) === "" && lines.every((cells) => !cells[header.length - 1])) header.pop();
  const names = headerOf(header);
  const isUnnamed = header.slice(1).some((cell) => !cell.trim());
  const records = lines.map((cells) => {
    const record: Fields = {};
    for (const [index, name] of names.entries()) setOwn(record, name, cells[index]);
    return record;
  });
  const warning = "The first line of the CSV text leaves columns unnamed, so it may be a title and not the header.";
  return { records: withColumns(records, names), warning: isUnnamed ? warning : undefined };
}
