// Checks the JWT settings against the identity provider, for `check`.

import type { Settings } from "../app/config.js";
import { fetchWithProxy } from "../base/fetch.js";
import { type Fields, isRecord } from "../base/json.js";
import { formatList, quote } from "../base/suggest.js";
import { causeOf } from "../sources/background-loader.js";

const FETCH_MS = 5000;

async function fetchRecord(url: string): Promise<Fields> {
  const response = await fetchWithProxy(url, { redirect: "manual", signal: AbortSignal.timeout(FETCH_MS) });
  if (response.status !== 200) throw new Error(`it answered ${response.status}`);
  const body: unknown = await response.json().catch(() => undefined);
  if (!isRecord(body)) throw new Error("its reply is no JSON object");
  return body;
}

async function keysAt(url: string): Promise<string[]> {
  const { keys } = await fetchRecord(url);
  if (!Array.isArray(keys) || keys.length === 0) throw new Error("its reply has no `keys`");
  return keys.filter(isRecord).map((key) => JSON.stringify([key.n, key.x]));
}

/** Fetches the issuer's metadata from the URLs that MCP clients try. */
function metadataOf(issuer: string): Promise<Fields | undefined> {
  const { origin, pathname } = new URL(issuer);
  const path = pathname.replace(/\/$/, "");
  const places = [
    `/.well-known/oauth-authorization-server${path}`,
    `/.well-known/openid-configuration${path}`,
    `${path}/.well-known/openid-configuration`,
  ];
  return Promise.any([...new Set(places)].map((place) => fetchRecord(origin + place))).catch(() => undefined);
}

/** Checks the settings against the identity provider. An error means that no token would be accepted. */
export async function checkIssuer({ jwt, scopes = [], authorizationServers }: NonNullable<Settings["auth"]>) {
  const [faults, warnings]: [string[], string[]] = [[], []];
  const { jwksUrl, issuer = "" } = jwt ?? {};
  if (!jwksUrl) return undefined;
  const isUrl = /^https?:\/\//.test(issuer) && URL.canParse(issuer);
  const [keys, metadata] = await Promise.all([
    keysAt(jwksUrl).catch((error: unknown) => void faults.push(`auth.jwt.jwksUrl gives no keys: ${causeOf(error)}.`)),
    isUrl ? metadataOf(issuer) : undefined,
  ]);
  if (!metadata) {
    if (!authorizationServers)
      warnings.push(
        `auth.jwt.issuer: ${quote(issuer)} publishes no metadata, so it may be wrong, and clients cannot sign in there by themselves.`,
      );
    return { faults, warnings };
  }
  const { issuer: own, jwks_uri: ownKeys, scopes_supported: known } = metadata;
  if (own !== issuer)
    faults.push(`auth.jwt.issuer must be exactly what tokens have, and the issuer calls itself ${quote(String(own))}.`);
  if (typeof ownKeys === "string" && ownKeys !== jwksUrl) {
    const theirs = await keysAt(ownKeys).catch(() => undefined);
    if (!keys || theirs?.every((key) => !keys.includes(key)))
      faults.push(`auth.jwt.jwksUrl is not where the issuer has its keys, which is ${ownKeys}.`);
  }
  const unknown = Array.isArray(known) ? scopes.filter((scope) => !known.includes(scope)) : [];
  if (unknown.length)
    warnings.push(
      `auth.scopes: the issuer does not list ${formatList(unknown.map(quote))}. Make sure that it can grant that.`,
    );
  return { faults, warnings };
}
