// Maps the servers' column types to Tidelock's. `native` is the whole type as the catalog prints it.

import { BoundedMap, memo } from "../../base/memo.js";
import { formatList } from "../../base/suggest.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { definitionTokens, textIn } from "./tokens.js";

const INTEGER_BITS: Record<string, number> = { tinyint: 8, smallint: 16, mediumint: 24, int: 32, bigint: 64 };
/** Up to 838 hours, since the server would clamp a larger value to that. */
const TIME = {
  pattern: String.raw`^-?([0-7]?\d?\d|8[0-2]\d|83[0-8]):[0-5]\d(:[0-5]\d(\.\d{1,6})?)?$`,
  description: 'a time such as "09:30:00"',
};
const YEAR = { pattern: String.raw`^(19|2[01])\d\d$`, description: "a year from 1901 to 2155" };
const members = new BoundedMap<string, string[]>(1000);

/** The type's name without its length or its members, such as `varchar`. */
export const baseOf = ({ native = "" }: ValueType): string => /^\w*/.exec(native)?.[0] ?? "";

/** The members of an ENUM or a SET, in their order. */
export const membersOf = ({ native = "" }: ValueType): string[] =>
  memo(members, native, () => definitionTokens(native).flatMap(({ key, text }) => (key ? [] : textIn(text))));

export const charsetOf = ({ collation }: ValueType): string | undefined => collation?.split("_")[0];

/** The width of an integer type, with its sign. */
export const bitsOf = (type: ValueType): number => INTEGER_BITS[baseOf(type)] ?? 64;

/** The server would take a number for a member's position, and drop what it does not know. */
function setFormat(names: string[]): ValueType["format"] {
  const member = `(${names.map((name) => name.replace(/[^\w\s]/g, (sign) => `\\u${sign.charCodeAt(0).toString(16).padStart(4, "0")}`)).join("|")})`;
  return {
    pattern: `^(${member}(,${member})*)?$`,
    description: `text with commas between any of ${formatList(names.map((name) => JSON.stringify(name)))}`,
  };
}

function textType(base: string, text: ValueType): ValueType {
  const names = base === "enum" || base === "set" ? membersOf(text) : [];
  // The catalog prints a question mark for each character that needs four bytes.
  if (names.length === 0 || names.some((name) => name.includes("?"))) return text;
  if (base === "set") return { ...text, format: setFormat(names) };
  return { ...text, type: "enum", values: names, mayHoldInvalid: true };
}

export function typeOf(native: string, collation: string | undefined, isJson = false): ValueType {
  const base = baseOf({ type: "any", native });
  const isUnsigned = / unsigned( zerofill)?$/.test(native) || undefined;
  if (isJson || base === "json") return { type: "json", native, collation };
  // Nearly every collation ignores trailing spaces, and most ignore case and accents.
  if (collation) return textType(base, { type: "text", native, collation, hasLooseEquality: true });
  if (native === "tinyint(1)") return { type: "boolean", native, holdsIntegers: true };
  if (native === "bit(1)") return { type: "boolean", native };
  const bits = INTEGER_BITS[base];
  if (bits) return { type: "integer", native, isUnsigned, integerBits: isUnsigned || bits === 64 ? undefined : bits };
  switch (base) {
    case "bit":
      return { type: "integer", native, isUnsigned: true };
    case "year":
      return { type: "integer", native, isUnsigned: true, format: YEAR, mayHoldInvalid: true };
    case "decimal":
      return { type: "decimal", native };
    case "float":
    case "double":
      return { type: "float", native };
    case "date":
      return { type: "date", native, mayHoldInvalid: true };
    case "datetime":
    case "timestamp":
      return { type: "instant", native, hasTimeZone: base === "timestamp", mayHoldInvalid: true };
    case "time":
      return { type: "other", native, format: TIME };
    case "uuid":
      return { type: "uuid", native };
    case "inet4":
    case "inet6":
      return { type: "other", native };
    case "binary":
      return { type: "blob", native, byteLength: Number(/\d+/.exec(native)?.[0]) };
    default:
      // Geometries and vectors too are read and written as the bytes that the server stores.
      return { type: "blob", native };
  }
}
