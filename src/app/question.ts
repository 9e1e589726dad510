import type { Change, PendingWrite } from "../base/errors.js";
import { asRecord, type Fields, own, stringifyJson } from "../base/json.js";
import { memo } from "../base/memo.js";

const wordFor = (value: unknown): string => {
  if (value === null || value === undefined) return "empty";
  return value instanceof Uint8Array ? `${value.length} bytes` : stringifyJson(value);
};

const valuesOf = (entries: [string, unknown][]) =>
  entries.map(([name, value]) => `${name} ${wordFor(value)}`).join(", ");

/** `isGiven` tells the script's own values from those that the database or the server made, which may yet differ. */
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
        `${name} from ${wordFor(own(before, name))} to ${wordFor(value)}${isGiven(name) ? "" : " (generated)"}`,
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

function linesFor({ call, input, rows, changes }: PendingWrite): string[] {
  const flat = asRecord(input) ?? {};
  const given: Fields = { ...flat, ...asRecord(flat.input) };
  const [first, ...others] = changes ?? [];
  const isOwn = first && rows === undefined && call === `${first.resource}.${first.action}`;
  const sentences = isOwn
    ? [sentenceFor(first, (name) => Object.hasOwn(given, name)), ...cascadeSentences(others)]
    : cascadeSentences(changes ?? []);
  if (changes?.length === 0) sentences.push("The caller cannot read what this changes, so it is not shown.");
  const heading = rows === undefined ? `${call} ${stringifyJson(input ?? {})}` : `${call}, by cascade`;
  return [heading, ...sentences.map((sentence) => `  ${sentence}`)];
}

/** What a person is asked to approve: each call, and under it each row that it changes, in plain words. */
export function describePending(pending: PendingWrite[]): string[][] {
  if (pending.length) return pending.map(linesFor);
  return [["The script no longer makes the writes that were approved. Its other writes would commit without them."]];
}
