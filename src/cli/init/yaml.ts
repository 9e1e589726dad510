import { isRecord } from "../../base/json.js";
import { printable } from "../../base/suggest.js";

/** Text that a configuration file reads back as it is, with no `${NAME}` filled in. */
export const scalar = (text: string): string =>
  /^[a-z_$][\w.]*$/i.test(text) && !/^(true|false|null)$/i.test(text)
    ? text
    : printable(JSON.stringify(text)).replaceAll("${", () => "$${");

/** A value on one line. */
export function flow(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(flow).join(", ")}]`;
  if (!isRecord(value)) return typeof value === "string" ? scalar(value) : String(value);
  return `{ ${Object.entries(value)
    .map(([key, item]) => `${scalar(key)}: ${flow(item)}`)
    .join(", ")} }`;
}

export const comment = (text: string): string => `# ${printable(text).replace(/\s+/g, " ")}`;

export const indented = (lines: string[]): string[] => lines.map((line) => `  ${line}`);

/** A key with its lines under it, or nothing if there are none. */
export const section = (key: string, lines: string[]): string[] =>
  lines.length ? [`${scalar(key)}:`, ...indented(lines)] : [];

/** The generated settings for one database, spec or file of servers. */
export interface Draft {
  name: string;
  /** The lines under `sources`. */
  lines: string[];
  /** Sentences for the terminal. */
  summary: string;
}
