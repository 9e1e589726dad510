// Decodes an HTTP response into data for a script.

import { isUtf8 } from "node:buffer";
import { LostReplyError } from "../../base/errors.js";
import { asRecord, parseJson } from "../../base/json.js";
import { quote, truncate } from "../../base/suggest.js";
import type { Credentials } from "../credentials.js";
import { isJsonLines, type Operation } from "./operations.js";

export interface HttpReply {
  status: number;
  headers: Headers;
  url: string;
  bytes: Buffer;
}

const TEXTUAL = /^text\/|json|xml|yaml|javascript|urlencoded|^$/i;

const contentTypeOf = ({ headers }: HttpReply) => headers.get("content-type") ?? "";

/** Decodes text, or returns the bytes if the body is not text. A charset on a PDF or an image is ignored. */
function textOrBytes(reply: HttpReply): string | Buffer {
  const { bytes } = reply;
  const type = contentTypeOf(reply);
  const charset = TEXTUAL.test(type) ? /charset="?([\w-]+)/i.exec(type)?.[1] : undefined;
  try {
    if (charset && !/^utf-?8$/i.test(charset)) return new TextDecoder(charset).decode(bytes);
  } catch {
    // An unknown charset is read as UTF-8.
  }
  return isUtf8(bytes) ? bytes.toString() : bytes;
}

function parsed(text: string, type: string): { value: unknown } | undefined {
  const bare = text.replace(/^\ufeff/, "");
  try {
    if (!isJsonLines(type)) return { value: parseJson(bare) };
    return {
      value: bare
        .replaceAll("\x1e", "")
        .split("\n")
        .filter((line) => line.trim())
        .map(parseJson),
    };
  } catch {
    return undefined;
  }
}

/** JSON as data, text as text, anything else as bytes. */
export function contentOf(reply: HttpReply): unknown {
  if (reply.bytes.length === 0) return undefined;
  const [body, type] = [textOrBytes(reply), contentTypeOf(reply)];
  return typeof body === "string" && (/json/i.test(type) || !type)
    ? (parsed(body, type) ?? { value: body }).value
    : body;
}

const isAttachment = ({ headers }: HttpReply) =>
  /^\s*attachment|filename/i.test(headers.get("content-disposition") ?? "");

/** Whether the reply, or else its spec, says that it is content other than JSON. */
export function isFile(reply: HttpReply, operation: Operation): boolean {
  const type = contentTypeOf(reply) || (operation.reply?.mediaType ?? "");
  return isAttachment(reply) || (!!type && !/json|\*/i.test(type));
}

/** Whether the spec says that this response is JSON, and does not also list the media type that came. */
function promisesJson({ mediaTypes, method, reply: declared }: Operation, reply: HttpReply): boolean {
  // Some frameworks declare JSON with an empty schema for whatever has no model. A page of HTML is more likely a login.
  const isUndescribed = Object.keys(asRecord(declared?.schema) ?? {}).length === 0;
  const isOther = isAttachment(reply)
    ? !/json/i.test(contentTypeOf(reply))
    : !/json|html|^$/i.test(contentTypeOf(reply));
  if (isUndescribed && (isOther || reply.bytes.length === 0)) return false;
  const offered = mediaTypes.get(String(reply.status)) ?? mediaTypes.get("2XX") ?? [...mediaTypes.values()].flat();
  const came = contentTypeOf(reply).split(";")[0]?.trim().toLowerCase() ?? "";
  const isOffered = (type: string) => !/json/.test(type) && came.startsWith(type.replace(/\*.*|;.*/, ""));
  return method !== "HEAD" && offered.some((type) => /json/.test(type)) && !offered.some(isOffered);
}

/** `isText` is for an operation whose schema is a string, which servers often send bare. */
export function dataOf(
  reply: HttpReply,
  operation: Operation,
  about: { call: string; credentials: Credentials; isRead: boolean; isText: boolean },
): unknown {
  const { call, credentials, isRead, isText } = about;
  const mayBeEmpty = !isRead || reply.status !== 200;
  if (isText || !promisesJson(operation, reply) || (reply.bytes.length === 0 && mayBeEmpty)) return contentOf(reply);
  const [body, type] = [textOrBytes(reply), contentTypeOf(reply)];
  const data = typeof body === "string" ? parsed(body, type) : undefined;
  if (data) return data.value;
  const start = typeof body === "string" ? truncate(String(credentials.fromError(body)), 200) : "";
  const what = reply.bytes.length
    ? `${truncate(type.split(";")[0] || "something", 60)} that is not`
    : "nothing in place of";
  // The request was accepted, so a write may have happened.
  throw new LostReplyError(
    "upstream_error",
    `${quote(call)} answered ${reply.status} with ${what} the JSON that its spec promises${start ? `: ${start}` : "."}`,
    { status: reply.status, body: start },
  );
}
