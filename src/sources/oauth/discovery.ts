// Finds where the callers of an MCP server or an API sign in, and registers Tidelock there if need be.

import type { Fields } from "../../base/json.js";
import { isRecord } from "../../base/json.js";
import { dereference } from "../openapi/bundle.js";
import { securitySchemes } from "../openapi/spec.js";
import { cappedFetch, type Registration } from "./client.js";
import type { OAuthConfig } from "./config.js";

export interface Endpoints extends Pick<Registration, "issuer" | "revokeUrl"> {
  tokenUrl?: string;
  authorizeUrl?: string;
  scope?: string;
  resource?: string;
  /** The server gives a refresh token only for the scope `offline_access`. */
  hasOfflineScope?: boolean;
  register?(redirectUri: string): Promise<Pick<Registration, "clientId" | "clientSecret" | "sendsSecretInBody">>;
}

const isLoopback = (url: string) =>
  /^((.*\.)?localhost\.?|(127|0)(\.\d+){3}|\[::(1?|ffff:7f\w\w:\w+)\])$/.test(new URL(url).hostname);

/** The query may hold a key, so it is no part of the server's name. */
export function resourceOf(serverUrl: string): string {
  const { origin, pathname } = new URL(serverUrl);
  return origin + (pathname === "/" ? "" : pathname);
}

/** The server's answer to a request with no token, if that is a 401. */
export async function challengeOf(url: string, headers: Record<string, string> = {}): Promise<Response | undefined> {
  const response = await cappedFetch(url, {
    method: "POST",
    headers: { ...headers, "content-type": "application/json", accept: "application/json, text/event-stream" },
    body: JSON.stringify({ jsonrpc: "2.0", id: 0, method: "ping" }),
    redirect: "manual",
  });
  return response.status === 401 ? response : undefined;
}

/** As the MCP specification says: RFC 9728 leads to the authorization server, whose metadata names its endpoints. */
export async function discoverForServer(url: string, config: OAuthConfig): Promise<Endpoints> {
  const resource = resourceOf(url);
  if (config.authorizeUrl && config.tokenUrl && config.clientId) return { resource };
  const sdk = await import("@modelcontextprotocol/client");
  // A server that is reached securely must not lead Tidelock to one that is not, or to this machine.
  const assertSecure = secureFor(url);
  const fetchFn = (target: string | URL, init?: RequestInit) => {
    assertSecure(target);
    return cappedFetch(target, { ...init, redirect: "manual" });
  };
  const challenge = await challengeOf(url);
  const { resourceMetadataUrl, scope } = challenge ? sdk.extractWWWAuthenticateParams(challenge) : {};
  const found = await sdk.discoverOAuthServerInfo(resource, { resourceMetadataUrl, fetchFn });
  const { authorizationServerUrl, authorizationServerMetadata: metadata, resourceMetadata } = found;
  const named = resourceMetadata?.resource;
  if (
    named &&
    !config.resource &&
    !sdk.checkResourceAllowed({ requestedResource: resource, configuredResource: named })
  )
    throw new Error(
      `the server's metadata is for ${named}, which is not its own URL. If that is right, set oauth.resource`,
    );
  if (!metadata)
    throw new Error("the server does not say where to sign in. Set oauth.authorizeUrl, tokenUrl and clientId");
  if (!metadata.code_challenge_methods_supported?.includes("S256"))
    throw new Error(
      "its authorization server does not announce PKCE with S256. If it has that, set oauth.authorizeUrl, tokenUrl and clientId",
    );
  const { issuer, token_endpoint: tokenUrl, authorization_endpoint: authorizeUrl } = metadata;
  const revokeUrl = "revocation_endpoint" in metadata ? String(metadata.revocation_endpoint) : undefined;
  for (const endpoint of [tokenUrl, authorizeUrl, revokeUrl]) assertSecure(endpoint);
  const methods = metadata.token_endpoint_auth_methods_supported ?? [];

  async function register(redirectUri: string) {
    const clientMetadata = {
      client_name: "Tidelock",
      application_type: isLoopback(redirectUri) ? "native" : "web",
      redirect_uris: [redirectUri],
      grant_types: [
        "authorization_code",
        ...(metadata?.grant_types_supported?.includes("refresh_token") === false ? [] : ["refresh_token"]),
      ],
      response_types: ["code"],
      token_endpoint_auth_method: ["none", "client_secret_basic", "client_secret_post"].find((each) =>
        methods.includes(each),
      ),
    };
    const client = await sdk.registerClient(authorizationServerUrl, { metadata, clientMetadata, fetchFn });
    const method = client.token_endpoint_auth_method;
    const clientSecret = method === "none" ? undefined : client.client_secret;
    return { clientId: client.client_id, clientSecret, sendsSecretInBody: method === "client_secret_post" };
  }

  return {
    ...{ issuer, tokenUrl, authorizeUrl, revokeUrl },
    scope: scope ?? resourceMetadata?.scopes_supported?.join(" "),
    resource: named ?? resource,
    hasOfflineScope: metadata.scopes_supported?.includes("offline_access"),
    register: metadata.registration_endpoint ? register : undefined,
  };
}

/** From the spec's `authorizationCode` flow, or its OpenID Connect scheme. The scopes are those of its `security`. */
export async function discoverForApi(document: Fields, baseUrl: string, config: OAuthConfig): Promise<Endpoints> {
  const schemes = securitySchemes(document);
  const absolute = (url: unknown) => (typeof url === "string" ? new URL(url, baseUrl).href : undefined);
  const required = Array.isArray(document.security) ? document.security.filter(isRecord).flatMap(Object.values) : [];
  const scope = [...new Set(required.flat())].join(" ") || undefined;
  const flow = schemes
    .map(({ flows }) => dereference(document, dereference(document, flows).authorizationCode))
    .find(({ tokenUrl }) => tokenUrl);
  const metadataUrl = absolute(schemes.find((scheme) => scheme.openIdConnectUrl)?.openIdConnectUrl);
  const checked = (key: "authorizeUrl" | "tokenUrl", url: unknown) => {
    if (!config[key]) secureFor(baseUrl)(absolute(url));
    return absolute(url);
  };
  if (flow || !metadataUrl || (config.authorizeUrl && config.tokenUrl))
    return {
      authorizeUrl: checked("authorizeUrl", flow?.authorizationUrl),
      tokenUrl: checked("tokenUrl", flow?.tokenUrl),
      scope,
    };
  secureFor(baseUrl)(metadataUrl);
  const metadata = (await (await cappedFetch(metadataUrl, { redirect: "error" })).json()) as Fields;
  return {
    authorizeUrl: checked("authorizeUrl", metadata.authorization_endpoint),
    tokenUrl: checked("tokenUrl", metadata.token_endpoint),
    scope: scope ?? "openid",
  };
}

/** Refuses an endpoint that a backend at `url` names, if it is less secure than the backend or on our own machine. */
function secureFor(url: string) {
  return (target: string | URL | undefined) => {
    const isAllowed = !target || (url.startsWith("http:") ? /^https?:/.test(`${target}`) : /^https:/.test(`${target}`));
    if (!isAllowed || (target && isLoopback(`${target}`) && !isLoopback(url)))
      throw new Error(`the server names ${target} for signing in, which is not a public https:// URL`);
  };
}
