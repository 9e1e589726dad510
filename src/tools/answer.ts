// Turns an eval's result into the `eval` tool's answer, truncated to the size limit.

import type { EvalResult } from "../app/evaluator.js";
import { type Fields, isRecord, setOwn } from "../base/json.js";
import { truncate } from "../base/suggest.js";
import { ImageCollector, isImage } from "./images.js";
import type { Content, ToolAnswer } from "./tool.js";

const MAX_NOTES = 3;
const MIN_BYTES_FOR_FILE_ADVICE = 2000;
const ADVICE = "Ask for less: filter, name `fields`, use `limit`, `page` or aggregates.";
const FILE_ADVICE = ' To give the user all of it, use file("name.csv", rows), or file("name.csv", callable, input).';

const sizeOf = (value: unknown) => Buffer.byteLength(JSON.stringify(value) ?? "");

/** Truncates a value to `room` bytes of JSON, and notes each cut. Lists lose their last items, and rows stay whole. */
function shrink(value: unknown, room: number, path: string, notes: string[]): unknown {
  if (sizeOf(value) <= room) return value;
  if (typeof value === "string") {
    let kept = truncate(value, Math.max(1, room - 4));
    while (kept.length > 1 && sizeOf(kept) > room)
      kept = truncate(kept, Math.max(1, Math.min(kept.length - 1, Math.floor((kept.length * room) / sizeOf(kept)))));
    notes.push(`${path} has ${kept.length - 1} of ${value.length} characters`);
    return kept;
  }
  if (!Array.isArray(value) && !isRecord(value)) return value;
  const entries = Object.entries(value);
  const isList = Array.isArray(value);
  const overhead = (key: string) => (isList ? 1 : sizeOf(key) + 2);
  const inner = (key: string) => truncate(isList ? `${path}[${Number(key) + 1}]` : `${path}.${key}`, 60);
  const kept = new Map<string, unknown>();
  let left = room - 2;
  // A record, or a few return values, share the room, so that a total survives beside a long list.
  const shares =
    entries.length <= (isList ? 4 : 50) && entries.reduce((sum, [key]) => sum + overhead(key) + 24, 0) < left;
  const ordered = shares
    ? entries.map(([key, item]) => [key, item, sizeOf(item)] as const).sort((a, b) => a[2] - b[2])
    : entries;
  for (const [index, [key, item]] of ordered.entries()) {
    const share = Math.floor(shares ? left / (entries.length - index) : left) - overhead(key);
    if (!shares && sizeOf(item) > share && (index > 0 || share < 24)) break;
    kept.set(key, shrink(item, share, inner(key), notes));
    left -= sizeOf(kept.get(key)) + overhead(key);
  }
  if (kept.size < entries.length)
    notes.push(`${path} has ${kept.size} of ${entries.length} ${isList ? "items" : "keys"}`);
  const present = entries.filter(([key]) => kept.has(key));
  if (isList) return present.map(([key]) => kept.get(key));
  const record: Fields = {};
  for (const [key] of present) setOwn(record, key, kept.get(key));
  return record;
}

function fit(answer: EvalResult, maxBytes: number, advice: string): string {
  const { error, writes, result, output, warnings, files } = answer;
  const { errors, body, pending, message, ...core } = error ?? {};
  const notes: string[] = [];
  let text = "";
  // The note's length is known only after truncating, so repeat with less room until everything fits.
  for (let room = maxBytes - sizeOf({ writes, files, error: core }) - 150, tries = 0; tries < 4; tries++) {
    notes.length = 0;
    const parts = Object.entries({ message, errors, body, pending, output, warnings, result }).filter(
      ([, part]) => part !== undefined,
    );
    const cut: Fields = {};
    let left = room;
    for (const [index, [name, part]] of parts.sort((a, b) => sizeOf(a[1]) - sizeOf(b[1])).entries()) {
      cut[name] = shrink(part, Math.max(24, Math.floor(left / (parts.length - index))), name, notes);
      left -= sizeOf(cut[name]);
    }
    const truncated = [
      answer.truncated,
      notes.length &&
        `Cut: ${notes.slice(0, MAX_NOTES).join("; ")}${notes.length > MAX_NOTES ? "; and more" : ""}. ${advice}`,
    ]
      .filter(Boolean)
      .join(" ");
    const cutError = error && {
      ...core,
      message: cut.message,
      errors: cut.errors,
      body: cut.body,
      pending: cut.pending,
    };
    text = JSON.stringify({
      result: cut.result,
      error: cutError,
      output: cut.output,
      writes,
      files,
      warnings: cut.warnings,
      truncated: truncated || undefined,
    });
    const excess = Buffer.byteLength(text) - maxBytes;
    if (excess <= 0) break;
    room -= excess + 20;
  }
  return text;
}

/** The `eval` tool's answer: compact JSON within `mostBytes`, then the images that the script returned. */
export function renderAnswer(
  answer: EvalResult,
  maxBytes: number,
  withImages = true,
  hasFiles = true,
): ToolAnswer & { content: [{ type: "text"; text: string }, ...Content[]] } {
  const imageCollector = new ImageCollector();
  let text = JSON.stringify(answer, (_key, value: unknown) => {
    if (typeof value === "bigint") return String(value);
    return withImages && isImage(value) ? { ...value, data: imageCollector.add(value) } : value;
  });
  if (Buffer.byteLength(text) > maxBytes)
    text = fit(
      JSON.parse(text) as EvalResult,
      maxBytes,
      hasFiles && maxBytes >= MIN_BYTES_FOR_FILE_ADVICE ? ADVICE + FILE_ADVICE : ADVICE,
    );
  return { content: [{ type: "text", text }, ...imageCollector.images], ...(answer.error && { isError: true }) };
}
