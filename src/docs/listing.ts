// Writes the answer of `list-callables`.

import { CallError } from "../base/errors.js";
import { familiesOf } from "../base/families.js";
import { namespaceOf } from "../base/names.js";
import { didYouMean, quote } from "../base/suggest.js";
import { callableLine, describedLine, sections } from "./pages.js";
import { type Entry, unavailableNotes, type View } from "./view.js";

const ANSWER_CHARACTERS = 12_000;
const MAX_FAMILIES = 50;
const TYPE_CHARACTERS = 2500;
const BATCHES = "\nA table's writes also take lists, as `create_many`, `update_many` and `delete_many`.";

export function namespacesOf(entries: Entry[]): string[] {
  const enclosing = (path: string) =>
    path
      .split(".")
      .slice(0, -1)
      .map((_, index, parts) => parts.slice(0, index + 1).join("."));
  return [...new Set(entries.flatMap(({ callable }) => enclosing(callable.path)))];
}

const sizeOf = (lines: string[]) => lines.reduce((sum, line) => sum + line.length + 1, 0);

/** Collapses the entries that are more than `depth` names deep into counts. */
function folded(entries: Entry[], depth: number): string[] {
  const lines = new Map<string, Entry[]>();
  for (const entry of entries) {
    const parts = entry.callable.path.split(".");
    const key = parts.length > depth ? `${parts.slice(0, depth).join(".")}.` : entry.callable.path;
    if (lines.has(key)) lines.get(key)?.push(entry);
    else lines.set(key, [entry]);
  }
  return [...lines].map(([key, group]) =>
    key.endsWith(".") ? `- \`${key.slice(0, -1)}\`: ${group.length} callables` : group.map(callableLine).join(),
  );
}

/**
 * The most detailed form that fits one answer: with summaries, without them, or as namespaces. If none fits, the one to
 * page.
 */
export function linesFor(entries: Entry[], prefixDepth: number): string[] {
  const singles = entries.filter(({ callable }) => !callable.batchOf);
  if (singles.length && singles.length < entries.length) return [...linesFor(singles, prefixDepth), BATCHES];
  const described = entries.length <= 60 ? entries.map(describedLine) : undefined;
  if (described && sizeOf(described) <= ANSWER_CHARACTERS / 2) return described;
  const plain = entries.map(callableLine);
  if (sizeOf(plain) <= ANSWER_CHARACTERS) return plain;
  const families = familiesOf(entries.map(({ callable }) => namespaceOf(callable.path)));
  const members = new Set([...families.values()].flat());
  const others = entries.filter(({ callable }) => !members.has(namespaceOf(callable.path)));
  if (families.size && others.length && families.size <= MAX_FAMILIES) {
    const lineOf = ([pattern, [first, ...rest]]: [string, string[]]) =>
      `- \`${first}\` and ${rest.length} more like it, under the prefix \`${pattern.split("N", 1)}\``;
    return [...linesFor(others, prefixDepth), ...[...families].map(lineOf)];
  }
  const deepest = entries.reduce((max, { callable }) => Math.max(max, callable.path.split(".").length), 0);
  const foldings = Array.from({ length: Math.max(0, deepest - 1 - prefixDepth) }, (_, index) =>
    folded(entries, deepest - 1 - index),
  ).filter((lines) => lines.length > 1);
  return foldings.find((lines) => sizeOf(lines) <= ANSWER_CHARACTERS) ?? foldings.at(-1) ?? plain;
}

/** The lines that fit from `start` on, and how to get the rest. */
export function pageOfLines(lines: string[], start: number, prefix: string): string {
  let end = start;
  for (let size = 0; end < lines.length && (size < ANSWER_CHARACTERS || end === start); end++)
    size += (lines[end]?.length ?? 0) + 1;
  const shown = lines.slice(start, end);
  const again = `${prefix ? `prefix "${prefix}" and ` : ""}cursor "${end}"`;
  return sections(
    shown.join("\n"),
    shown.some((line) => / callables$/.test(line)) &&
      "Open a namespace by giving its name to list-callables as `prefix`, or use search.",
    end < lines.length && `${lines.length - end} more: call list-callables with ${again}.`,
  );
}

const codeList = (names: string[]) => names.map((name) => `\`${name}\``).join(", ");

export function listingText(view: View, topics: string[], given = "", cursor = ""): string {
  const topicList = `## Topics\n\n${codeList(topics)}`;
  const prefix = given.trim().replace(/\.?\*?$/, "");
  const inside = view.entries.filter(({ callable }) => callable.path.startsWith(`${prefix}.`));
  const entries = inside.length ? inside : view.entries.filter(({ callable }) => callable.path.startsWith(prefix));
  const notes = unavailableNotes(view);
  if (entries.length === 0) {
    const nothing = prefix
      ? `No callable starts with ${quote(prefix)}.${didYouMean(prefix, namespacesOf(view.entries), 3)}`
      : "There is nothing that you may call.";
    return sections(nothing, ...notes, !prefix && topicList);
  }
  const lines = linesFor(entries, inside.length ? prefix.split(".").length : 0);
  if (cursor && !(/^\d+$/.test(cursor) && Number(cursor) < lines.length)) {
    throw new CallError(
      "invalid_input",
      "That cursor is not one that list-callables gave for this prefix. Start again without it.",
    );
  }
  const types = [...view.types().keys()].filter(
    (name) => !prefix || name === prefix || name.startsWith(inside.length ? `${prefix}.` : prefix),
  );
  const tooMany = sizeOf(types) > TYPE_CHARACTERS;
  return sections(
    "## Callables",
    pageOfLines(lines, Number(cursor), prefix),
    ...notes,
    !cursor &&
      types.length > 0 &&
      `## Types\n\n${tooMany ? `${types.length} types: find them with search, or on the pages of the callables.` : codeList(types)}`,
    !cursor && topicList,
  );
}
