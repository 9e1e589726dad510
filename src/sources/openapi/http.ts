import { setTimeout as sleep } from "node:timers/promises";
import { CallError, LostReply } from "../../base/errors.js";
import { fetchOutward } from "../../base/fetch.js";
import { stringifyJson } from "../../base/json.js";
import { clip, quote } from "../../base/suggest.js";
import type { Credentials } from "../credentials.js";
import type { HttpReply } from "./reply.js";
import { contentOf } from "./reply.js";

export interface HttpRequest {
  method: string;
  url: string;
  headers: Headers;
  body?: Buffer;
}

export interface HttpSettings {
  /** The callable, for messages. They never hold the URL, which may have fixed inputs in it. */
  call: string;
  credentials: Credentials;
  signal: AbortSignal;
  mostBytes: number;
  isRead: boolean;
}

/** The writes that HTTP says may be sent twice. */
const IDEMPOTENT = ["PUT", "DELETE"];
const MOST_RETRIES = 3;
const MOST_REDIRECTS = 5;
const LONGEST_RETRY_WAIT_MS = 10_000;
const LONGEST_ERROR_BODY = 4000;
const NEVER_CONNECTED = /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|EHOSTUNREACH|ENETUNREACH|UND_ERR_CONNECT_TIMEOUT)$|CERT/;

export async function readCapped(response: Response, mostBytes: number): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of response.body ?? []) {
    size += chunk.length;
    if (size > mostBytes)
      throw new LostReply("too_large", `The reply is larger than ${mostBytes} bytes. Ask for less at a time.`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

function retryWait(response: Response, retries: number): number {
  const header = response.headers.get("retry-after") ?? "";
  const asked = /^\d+(\.\d+)?$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return Number.isNaN(asked) ? 200 * 2 ** retries : Math.max(0, asked);
}

export function sameOrigin(target: string | null | undefined, from: string): string | undefined {
  const url = target && URL.canParse(target, from) ? new URL(target, from) : undefined;
  return url?.origin === new URL(from).origin && !url.username ? url.href : undefined;
}

/** `onAccepted` hears when the server sends the request on to look at its outcome. */
export async function exchange(
  first: HttpRequest,
  { signal, isRead }: Pick<HttpSettings, "signal" | "isRead">,
  onAccepted = () => {},
): Promise<Response> {
  let request = first;
  for (let retries = 0, redirects = 0; ; ) {
    const { method, url, headers, body } = request;
    const response = await fetchOutward(url, {
      method,
      headers,
      body: body && new Uint8Array(body),
      signal,
      redirect: "manual",
    });
    const { status } = response;
    const wait = retryWait(response, retries);
    const target = status >= 301 && status <= 308 ? sameOrigin(response.headers.get("location"), url) : undefined;
    // A 429 says that nothing was done. A 503 may come from a gateway after the work.
    const isRepeatable = isRead ? status === 429 || status === 503 : status === 429 && IDEMPOTENT.includes(method);
    const mayRetry = isRepeatable && wait <= LONGEST_RETRY_WAIT_MS;
    if (target ? redirects++ >= MOST_REDIRECTS : !mayRetry || retries++ >= MOST_RETRIES) return response;
    await response.body?.cancel();
    const becomesGet = status === 303 || (status < 303 && method === "POST");
    if (target && becomesGet) onAccepted();
    if (target) request = becomesGet ? { method: "GET", url: target, headers } : { ...request, url: target };
    else await sleep(wait, undefined, { signal });
  }
}

function refusal(
  response: Response,
  content: unknown,
  { call, credentials }: HttpSettings,
  wasAccepted: boolean,
): CallError {
  const { status, headers } = response;
  const cleaned = content instanceof Uint8Array ? undefined : credentials.fromError(content);
  const text = typeof cleaned === "string" ? cleaned : cleaned === undefined ? "" : stringifyJson(cleaned);
  const retryAfter = /^\d+$/.test(headers.get("retry-after") ?? "") ? ` Retry in ${headers.get("retry-after")} s.` : "";
  const detail =
    status < 400
      ? ", a redirect that is not followed to another origin or in circles."
      : text
        ? `: ${clip(text, 300)}`
        : ".";
  const body = text.length > LONGEST_ERROR_BODY ? clip(text, LONGEST_ERROR_BODY) : cleaned;
  // After a gateway's error or a "see other", a write may well have happened.
  const Failure = wasAccepted || [302, 303, 502, 504].includes(status) ? LostReply : CallError;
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
    bytes = await readCapped(response, settings.mostBytes);
  } catch (error) {
    signal.throwIfAborted();
    if (error instanceof CallError) throw error;
    const { code = "", message } = (error as { cause?: NodeJS.ErrnoException }).cause ?? {};
    if (!wasAccepted && (NEVER_CONNECTED.test(code) || message === "bad port"))
      throw new CallError("unavailable", `The API behind ${quote(call)} cannot be reached. Try again in a moment.`);
    throw new LostReply("unavailable", `The connection broke before ${quote(call)} had answered.`);
  }
  const reply = { status: response.status, headers: response.headers, url: response.url || request.url, bytes };
  if (!response.ok) throw refusal(response, contentOf(reply), settings, wasAccepted);
  return reply;
}
