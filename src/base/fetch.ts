import { once } from "./memo.js";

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
