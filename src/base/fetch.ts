import { LostReplyError, messageOf } from "./errors.js";
import { once } from "./memo.js";
import { assertParsable } from "./memory.js";

const PROXY_VARIABLES = ["HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"];

const proxyAgent = once(async () => {
  const { EnvHttpProxyAgent } = await import("undici");
  // Most proxies allow a tunnel only to port 443, so plain HTTP is handed to them as a request.
  return new EnvHttpProxyAgent({ proxyTunnel: false });
});

/** `fetch` through the proxy in HTTP_PROXY or HTTPS_PROXY. Node's own `fetch` ignores those variables. */
export async function fetchWithProxy(url: string | URL, init: RequestInit = {}): Promise<Response> {
  const hasProxy = PROXY_VARIABLES.some((name) => process.env[name]);
  return fetch(url, { ...init, ...(hasProxy && { dispatcher: await proxyAgent() }) });
}

/** Reads a response's body, and stops as soon as it is too large. */
export async function readCapped(response: Response, maxBytes: number): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of response.body ?? []) {
    size += chunk.length;
    if (size > maxBytes)
      throw new LostReplyError("too_large", `The reply is larger than ${maxBytes} bytes. Ask for less at a time.`);
    chunks.push(chunk);
  }
  const bytes = Buffer.concat(chunks);
  try {
    if (response.headers.get("content-type")?.includes("json")) assertParsable(bytes);
  } catch (error) {
    throw new LostReplyError("too_large", messageOf(error));
  }
  return bytes;
}
