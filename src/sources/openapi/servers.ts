import type { OpenApiSourceConfig } from "./config.js";
import type { Operation } from "./operations.js";

/** The base URL of an operation. `foreign` is set if it names an origin that the operator has not allowed. */
export function baseOf(
  { servers }: Operation,
  baseUrl: string,
  documentServers: string[],
  { origins = [] }: OpenApiSourceConfig,
): { baseUrl: string; foreign?: string } {
  const trimmed = (url: string) => url.replace(/\/$/, "");
  if (servers.length === 0 || servers.some((url) => documentServers.map(trimmed).includes(trimmed(url))))
    return { baseUrl };
  const base = new URL(baseUrl);
  const originOf = (url: string) => (URL.canParse(url, baseUrl) ? new URL(url, baseUrl).origin : url);
  // `baseUrl` replaces the document's own origin wherever that appears.
  const home = [base.origin, ...documentServers.map(originOf)];
  const own = servers.find((url) => URL.canParse(url, baseUrl) && home.includes(originOf(url)));
  if (own) return { baseUrl: base.origin + new URL(own, baseUrl).pathname + base.search };
  const allowed = servers.find((url) => origins.map(originOf).includes(originOf(url)));
  return allowed ? { baseUrl: new URL(allowed, baseUrl).href } : { baseUrl, foreign: originOf(servers[0] ?? "") };
}
