// Sends an operation's request, and turns failures into errors for the script.

import { CallError, LostReplyError, TransientError } from "../../base/errors.js";
import { readCapped } from "../../base/fetch.js";
import { stringifyJson } from "../../base/json.js";
import { quote, truncate } from "../../base/suggest.js";
import type { Credentials } from "../credentials.js";
import { exchange, type HttpRequest } from "./exchange.js";
import type { HttpReply } from "./reply.js";
import { contentOf } from "./reply.js";

export interface HttpSettings {
  /** The callable's path, for messages. Messages never hold the URL, which may contain fixed inputs. */
  call: string;
  credentials: Credentials;
  signal: AbortSignal;
  maxBytes: number;
  isRead: boolean;
}

const MAX_ERROR_BODY_LENGTH = 4000;
const NEVER_CONNECTED = /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|EHOSTUNREACH|ENETUNREACH|UND_ERR_CONNECT_TIMEOUT)$|CERT/;

function refusal(
  response: Response,
  content: unknown,
  { call, credentials, isRead }: HttpSettings,
  wasAccepted: boolean,
): CallError {
  const { status, headers } = response;
  const cleaned = content instanceof Uint8Array ? undefined : credentials.fromError(content);
  const text = typeof cleaned === "string" ? cleaned : cleaned === undefined ? "" : stringifyJson(cleaned);
  // After a gateway error or a 303, a write may have happened.
  const isInDoubt = wasAccepted || [302, 303, 502, 503, 504].includes(status);
  const seconds = headers.get("retry-after") ?? "";
  const retryAfter = /^\d+$/.test(seconds) && (isRead || !isInDoubt) ? ` Retry in ${seconds} s.` : "";
  const detail =
    status < 400
      ? ", a redirect that is not followed: it leads to another origin or in circles, or could repeat a write."
      : text
        ? `: ${truncate(text, 300)}`
        : ".";
  const body = text.length > MAX_ERROR_BODY_LENGTH ? truncate(text, MAX_ERROR_BODY_LENGTH) : cleaned;
  const Failure = isInDoubt ? LostReplyError : CallError;
  return new Failure("upstream_error", `${quote(call)} answered ${status}${detail}${retryAfter}`, {
    status,
    ...(body === undefined ? {} : { body }),
  });
}

export async function send(request: HttpRequest, settings: HttpSettings): Promise<HttpReply> {
  const { call, signal } = settings;
  let response: Response;
  let bytes: Buffer;
  let wasAccepted = false;
  try {
    response = await exchange(request, settings, () => {
      wasAccepted = true;
    });
    bytes = await readCapped(response, settings.maxBytes);
  } catch (error) {
    signal.throwIfAborted();
    if (error instanceof CallError) throw error;
    const { code = "", message } = (error as { cause?: NodeJS.ErrnoException }).cause ?? {};
    if (!wasAccepted && (NEVER_CONNECTED.test(code) || message === "bad port"))
      throw new TransientError("unavailable", `The API behind ${quote(call)} cannot be reached.`);
    throw new LostReplyError("unavailable", `The connection broke before ${quote(call)} had answered.`);
  }
  const reply = { status: response.status, headers: response.headers, url: response.url || request.url, bytes };
  if (!response.ok) throw refusal(response, contentOf(reply), settings, wasAccepted);
  return reply;
}
