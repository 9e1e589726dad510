// The implementation of `csv.*` and `base64.*`.

import { columnNames, parseColumns } from "../base/columns.js";
import { CallError } from "../base/errors.js";
import { asBytes, asList, asRecord, describeValue } from "../base/json.js";
import { didYouMean, quote } from "../base/suggest.js";
import { csvHeader, csvLines, decodeCsv, recordsIn } from "../formats/csv.js";

const invalid = (message: string) => new CallError("invalid_input", message);

function bytesOf(value: unknown, helper: string): Buffer {
  const bytes = asBytes(value);
  if (!bytes) throw invalid(`${helper} takes text, got ${describeValue(value)}.`);
  return bytes;
}

function optionOf(options: unknown, name: string, helper: string): unknown {
  const given = asRecord(options ?? {});
  const stray = Object.keys(given ?? {}).find((key) => key !== name);
  if (given && stray === undefined) return given[name];
  throw invalid(`The second argument of ${helper} is { ${name} = ... }${stray ? `, and has no ${quote(stray)}` : ""}.`);
}

/** `note` is the JSON of the rows' `Columns`. */
export function csvEncode(value: unknown, options: unknown, note: unknown): { text: string; warning?: string } {
  const rows = recordsIn(value, "csv.encode");
  const known = columnNames(rows, parseColumns(note));
  const wanted = optionOf(options, "columns", "csv.encode");
  const columns = asList(wanted ?? known);
  if (!columns?.every((name) => typeof name === "string"))
    throw invalid(`\`columns\` is a list of names, got ${describeValue(wanted)}.`);
  const absent = rows.length ? columns.find((name) => !known.includes(name)) : undefined;
  return {
    text: csvHeader(columns) + csvLines(rows, columns),
    warning: absent && `No row has ${quote(absent)}, so that column is empty.${didYouMean(absent, known)}`,
  };
}

export function csvDecode(text: unknown, options: unknown): ReturnType<typeof decodeCsv> {
  const separator = optionOf(options, "separator", "csv.decode");
  if (separator !== undefined && (typeof separator !== "string" || !/^[^"\r\n]$/u.test(separator)))
    throw invalid(`\`separator\` is one character, got ${describeValue(separator)}.`);
  return decodeCsv(bytesOf(text, "csv.decode"), separator);
}

export const base64Encode = (bytes: unknown): string => bytesOf(bytes, "base64.encode").toString("base64");

/** It also takes the URL-safe alphabet, line breaks, and text without padding. */
export function base64Decode(value: unknown): Buffer {
  const text = bytesOf(value, "base64.decode").toString("latin1").replace(/\s+/g, "");
  const digits = text.replace(/={1,2}$/, "");
  const stray = /[^\w+/-]/.exec(digits);
  if (stray) throw invalid(`base64.decode was not given base64: it holds ${JSON.stringify(stray[0])}.`);
  if (digits.length % 4 === 1) throw invalid("base64.decode was given base64 that is cut short.");
  return Buffer.from(digits, "base64");
}
