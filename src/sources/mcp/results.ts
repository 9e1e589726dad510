// Turns a tool's result into data for a script.

import { isDeepStrictEqual } from "node:util";
import type { CallToolResult } from "@modelcontextprotocol/client";
import { CallError, LostReplyError } from "../../base/errors.js";
import { type Fields, isRecord, parseJson, stringifyJson } from "../../base/json.js";
import { quote, truncate } from "../../base/suggest.js";
import type { Credentials } from "../credentials.js";
import { namesItems, REPLY } from "../paging/conventions.js";
import { envelopeOf, listsIn, type Reply, valueIn } from "../paging/envelope.js";

/** A number that would not print the same again, such as the version `1.10`, stays text. */
export function parsedOrText(text: string): unknown {
  try {
    const value = parseJson(text);
    return typeof value === "number" && String(value) !== text.trim() ? text : value;
  } catch {
    return text;
  }
}

/** JSON can hide a secret behind escapes, so redact after parsing. */
export function errorIn(given: string, credentials: Credentials, longest: number): string {
  const parsed = parsedOrText(given);
  const redacted = credentials.fromError(parsed);
  const keepsSpelling = parsed === given || isDeepStrictEqual(parsed, redacted);
  return truncate(String(credentials.fromError(keepsSpelling ? given : stringifyJson(redacted))), longest);
}

function blockData(block: CallToolResult["content"][number]): unknown {
  if (block.type === "text") return parsedOrText(block.text);
  if (block.type === "image" || block.type === "audio")
    return { type: block.type, mimeType: block.mimeType, data: block.data };
  return block.type === "resource" ? block.resource : block;
}

/** The SDK rounds 64-bit integers as it parses. Where the text block says the same, it still has their digits. */
export function structuredOf({ structuredContent, content }: CallToolResult): unknown {
  const text = content?.[0]?.type === "text" ? content[0].text : "";
  if (!structuredContent || !/\d{16}/.test(text)) return structuredContent;
  try {
    return isDeepStrictEqual(JSON.parse(text), structuredContent) ? parseJson(text) : structuredContent;
  } catch {
    return structuredContent;
  }
}

/** A tool's result as data: its structured content, else its JSON text parsed, else its text. */
export function dataOf(result: CallToolResult): unknown {
  const blocks = (result.content ?? []).map(blockData);
  return structuredOf(result) ?? (blocks.length > 1 ? blocks : blocks[0]);
}

/** Whether a record is more likely one item than a reply that holds the list. Undefined: it could be either. */
function isItem(record: Fields): boolean | undefined {
  const [path, ...others] = listsIn(record);
  const { total, more, cursor } = envelopeOf({ data: record }, path ?? []);
  if (
    [total, more, cursor].some((fact) => fact !== undefined) ||
    Object.keys(record).some((key) => namesItems(key) && typeof record[key] === "object")
  )
    return false;
  if (!path) return Object.keys(record).length > 0 && !("error" in record || "errors" in record);
  const isNamed = [...REPLY.id, "name", "title"].some((key) => key in record);
  const holdsRecords = [path, ...others].some((each) => (valueIn(record, each) as unknown[]).some(isRecord));
  if (isNamed !== holdsRecords) return isNamed;
  return Object.keys(record).length > 1 ? undefined : false;
}

/**
 * A result as a list's page. A server may send each item as a block of its own, and then a single block is a list of
 * one. `areBlocks` is set where an earlier page or the settings tell whether it does.
 */
export function pageOf(call: string, result: CallToolResult, areBlocks?: boolean): Reply {
  const structured = structuredOf(result);
  const wrapped = isRecord(structured) && Object.keys(structured).join() === "result" ? structured.result : undefined;
  const inner = typeof wrapped === "string" ? parsedOrText(wrapped) : undefined;
  if (structured !== undefined && structured !== null) return { data: typeof inner === "object" ? inner : structured };
  const data = dataOf(result);
  if (result.content?.length !== 1 || Array.isArray(data) || data === null) return { data };
  const isOne = !isRecord(data) || (!("error" in data) && (areBlocks ?? isItem(data)));
  const warning = `each() took the list inside the one record that ${quote(call)} gave, but that record may be the only item. The operator can set \`paging\`.`;
  return isOne ? { data: [data] } : { data, warning: isOne === undefined ? warning : undefined };
}

export function assertWithin<T>(reply: T, maxBytes: number): T {
  if (JSON.stringify(reply).length <= maxBytes) return reply;
  throw new LostReplyError("too_large", `The reply is larger than ${maxBytes} bytes. Ask for less at a time.`);
}

export const CANNOT_ASK =
  "Tidelock does not pass a tool's questions on to the user or to a model, so a tool that asks one cannot finish.";

/** Adds why, to a server's own words for a question that it could not ask. */
export const withCause = (text: string): string =>
  /elicit|sampling|input.required/i.test(text) && !text.includes(CANNOT_ASK) ? `${text} (${CANNOT_ASK})` : text;

export function assertSuccess(
  call: string,
  result: CallToolResult,
  credentials: Credentials,
  maxBytes: number,
): CallToolResult {
  assertWithin(result, maxBytes);
  if (!result.isError) return result;
  const blocks = result.content ?? [];
  const texts = blocks.flatMap((block) => (block.type === "text" ? errorIn(block.text, credentials, 2000) : []));
  const text = truncate(texts.join("\n"), 2000);
  const body = credentials.fromError(result.structuredContent) ?? parsedOrText(text);
  throw new CallError("upstream_error", `${quote(call)} failed: ${withCause(text) || "it gave no reason."}`, { body });
}
