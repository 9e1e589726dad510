// Describes the writes that wait for approval, in sentences for a person.

import type { Change, PendingWrite } from "../base/errors.js";
import { asRecord, type Fields, isRecord, ownValue, stringifyJson } from "../base/json.js";
import { memo } from "../base/memo.js";
import { unicodeEscaped } from "../base/suggest.js";
import type { DecisionRecord } from "../store/approvals.js";

export const UNREADABLE = "The caller cannot read what this changes, so it is not shown.";
export const NO_WRITES_LEFT =
  "The script no longer makes the writes that were approved. Its other writes would commit without them.";

/** These make different values look alike. The two joiners stay, since emoji and some scripts need them. */
const INVISIBLE = /[^\P{Cf}\u200c\u200d]/gu;

export const displayValue = (value: unknown): string => {
  if (value === null || value === undefined) return "empty";
  return value instanceof Uint8Array
    ? `${value.length} bytes`
    : stringifyJson(value).replace(INVISIBLE, unicodeEscaped);
};

export const valuesOf = (entries: [string, unknown][]): string =>
  entries.map(([name, value]) => `${name} ${displayValue(value)}`).join(", ");

/** `isGiven` tells the script's own values from generated ones, which may differ when the run is resumed. */
function sentenceFor(change: Change, isGiven: (name: string) => boolean, keys = [change.key]): string {
  const { resource, action, key, before = {}, after = {} } = change;
  const named = keys.map((each) => valuesOf(Object.entries(each))).join("; ");
  const rows = keys.length > 1 ? `${keys.length} ${resource} rows` : `the ${resource}`;
  const row = Object.keys(key).length ? `${rows} with ${named}` : rows;
  if (action === "delete") {
    const rest = Object.entries(before).filter(([name]) => !Object.hasOwn(key, name));
    return `Delete ${row}${rest.length ? `, which has ${valuesOf(rest)}` : ""}.`;
  }
  if (action === "update") {
    const moves = Object.entries(after).map(
      ([name, value]) =>
        `${name} from ${displayValue(ownValue(before, name))} to ${displayValue(value)}${isGiven(name) ? "" : " (generated)"}`,
    );
    return moves.length
      ? `Change ${row}: ${moves.join("; ")}.`
      : `Write ${row}. No value that the caller can see changes.`;
  }
  const given = Object.entries(after).filter(([name]) => isGiven(name));
  const generated = Object.entries(after).filter(([name]) => !isGiven(name));
  return `Create a ${resource}${given.length ? ` with ${valuesOf(given)}` : ""}.${generated.length ? ` Generated: ${valuesOf(generated)}.` : ""}`;
}

/** Rows that a cascade changes in the same way share a sentence. */
function cascadeSentences(changes: Change[]): string[] {
  const alike = new Map<string, { change: Change; keys: Fields[] }>();
  for (const change of changes)
    memo(alike, stringifyJson({ ...change, key: undefined }), () => ({ change, keys: [] })).keys.push(change.key);
  return [...alike.values()].map(({ change, keys }) => `By cascade: ${sentenceFor(change, () => true, keys)}`);
}

/** The values that the script gave to a database write, beside its key or under `input`. */
export function givenValues({ input }: PendingWrite): Fields {
  const flat = asRecord(input) ?? {};
  const { input: nested, ...beside } = flat;
  return isRecord(nested) ? { ...beside, ...nested } : flat;
}

/** If a write's first change is its own row and not a cascade, returns a test for the fields that the script set. */
export function givenIn(write: PendingWrite): ((name: string) => boolean) | undefined {
  const [first] = write.changes ?? [];
  if (!first || write.rows !== undefined || write.call !== `${first.resource}.${first.action}`) return undefined;
  const given = { ...asRecord(write.input), ...givenValues(write) };
  return (name) => Object.hasOwn(given, name);
}

function linesFor(write: PendingWrite): string[] {
  const { call, input, rows, changes } = write;
  const [first, ...others] = changes ?? [];
  const isGiven = givenIn(write);
  const sentences =
    first && isGiven ? [sentenceFor(first, isGiven), ...cascadeSentences(others)] : cascadeSentences(changes ?? []);
  if (changes?.length === 0) sentences.push(UNREADABLE);
  const heading = rows === undefined ? `${call} ${stringifyJson(input ?? {})}` : `${call}, by cascade`;
  return [heading, ...sentences.map((sentence) => `  ${sentence}`)];
}

/** Describes each pending call as lines of text: the call, then each row that it changes. */
export function describePending(pending: PendingWrite[]): string[][] {
  return pending.length ? pending.map(linesFor) : [[NO_WRITES_LEFT]];
}

const WAYS: Record<DecisionRecord["via"], string> = {
  library: "through the application",
  cli: "on the command line",
  console: "in the console",
  page: "on the approvals page",
  client: "in their MCP client",
};

export const describeDecision = ({ decision, by, via, reason }: DecisionRecord): string =>
  `${decision === "approved" ? "Approved" : "Declined"} by ${by ?? "the operator"}, ${WAYS[via]}${reason ? `: ${reason}` : "."}`;
