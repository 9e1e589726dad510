// Sends one HTTP request, with redirects, retries and a size limit.

import { setTimeout as sleep } from "node:timers/promises";
import { fetchWithProxy } from "../../base/fetch.js";

export interface HttpRequest {
  method: string;
  url: string;
  headers: Headers;
  body?: Buffer;
}

/** The write methods that HTTP defines as idempotent. */
const IDEMPOTENT = ["PUT", "DELETE"];
const MAX_RETRIES = 3;
const MAX_REDIRECTS = 5;
const MAX_RETRY_WAIT_MS = 10_000;

function retryWait(response: Response, retries: number): number {
  const header = response.headers.get("retry-after") ?? "";
  const asked = /^\d+(\.\d+)?$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return Number.isNaN(asked) ? 200 * 2 ** retries : Math.max(0, asked);
}

export function sameOrigin(target: string | null | undefined, from: string): string | undefined {
  const url = target && URL.canParse(target, from) ? new URL(target, from) : undefined;
  return url?.origin === new URL(from).origin && !url.username ? url.href : undefined;
}

/** `onAccepted` is called when the server redirects to the result of a write. */
export async function exchange(
  first: HttpRequest,
  { signal, isRead }: { signal: AbortSignal; isRead: boolean },
  onAccepted = () => {},
): Promise<Response> {
  let request = first;
  for (let retries = 0, redirects = 0; ; ) {
    const { method, url, headers, body } = request;
    const response = await fetchWithProxy(url, {
      method,
      headers,
      body: body && new Uint8Array(body),
      signal,
      redirect: "manual",
    });
    const { status } = response;
    const wait = retryWait(response, retries);
    // A 302 can mean "done, see there" or "repeat it there". By convention it means the first only after a POST.
    const isAmbiguous = status === 302 && !isRead && !["GET", "POST"].includes(method);
    const target =
      status >= 301 && status <= 308 && !isAmbiguous ? sameOrigin(response.headers.get("location"), url) : undefined;
    // A 429 means that nothing was done. A 503 may come from a gateway after the work was done.
    const isRepeatable = isRead ? status === 429 || status === 503 : status === 429 && IDEMPOTENT.includes(method);
    const mayRetry = isRepeatable && wait <= MAX_RETRY_WAIT_MS;
    if (target ? redirects++ >= MAX_REDIRECTS : !mayRetry || retries++ >= MAX_RETRIES) return response;
    await response.body?.cancel();
    const becomesGet = status === 303 || (status < 303 && method === "POST");
    if (target && becomesGet) onAccepted();
    if (target) request = becomesGet ? { method: "GET", url: target, headers } : { ...request, url: target };
    else await sleep(wait, undefined, { signal });
  }
}
