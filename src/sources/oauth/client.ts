// Talks to an OAuth authorization server, through `openid-client`.

import * as client from "openid-client";
import { CallError } from "../../base/errors.js";
import { fetchWithProxy, readCapped } from "../../base/fetch.js";
import { type Fields, isRecord } from "../../base/json.js";
import type { Logger } from "../../base/logger.js";
import { quote } from "../../base/suggest.js";
import { causeOf } from "../background-loader.js";
import { isHeaderValue } from "../credentials.js";

/** An authorization server, and Tidelock's registration with it. It is stored with an account. */
export interface Registration {
  /** Absent if the endpoints were not discovered. */
  issuer?: string;
  tokenUrl: string;
  authorizeUrl?: string;
  revokeUrl?: string;
  clientId: string;
  clientSecret?: string;
  sendsSecretInBody?: boolean;
}

export interface Grant {
  token: string;
  refreshToken?: string;
  lifeMs?: number;
}

/** The token endpoint answered with an error. Its description could quote a token, so only its code is kept. */
export class GrantRefusal extends Error {
  constructor(
    readonly status: number,
    readonly code: string | undefined,
  ) {
    super(`the token endpoint answered ${status}${code ? ` (${code})` : ""}, with no token`);
  }
}

export const REQUEST_MS = 15_000;
const RENEW_AHEAD_MS = 60_000;
const MAX_REPLY_BYTES = 2 ** 20;

export const renewalTime = (askedAt: number, lifeMs: number): number =>
  askedAt + lifeMs - Math.min(RENEW_AHEAD_MS, lifeMs / 2);

export async function cappedFetch(url: string | URL, init: RequestInit = {}): Promise<Response> {
  const response = await fetchWithProxy(url, { ...init, signal: init.signal ?? AbortSignal.timeout(REQUEST_MS) });
  const body = await readCapped(response, MAX_REPLY_BYTES);
  return new Response(body.length ? new Uint8Array(body) : null, response);
}

/** Keeps only what is used of a token response, since many servers bend the standard in the rest of it. */
const tokenFetch: client.CustomFetch = async (url, options) => {
  const response = await cappedFetch(url, options as RequestInit);
  const parsed: unknown = await response.json().catch(() => undefined);
  const reply: Fields = isRecord(parsed) ? parsed : {};
  const { access_token, token_type = "Bearer", refresh_token, expires_in, error } = reply;
  if (response.status !== 200 || typeof access_token !== "string" || !access_token || !isHeaderValue(access_token))
    throw new GrantRefusal(response.status, error && /^[a-z_]{1,40}$/.test(String(error)) ? String(error) : undefined);
  if (String(token_type).toLowerCase() !== "bearer")
    throw new Error(
      `the token endpoint gave a token of the type ${quote(String(token_type).slice(0, 20))}, and Tidelock sends only Bearer tokens`,
    );
  const seconds = Number(expires_in) > 0 ? Number(expires_in) : undefined;
  return Response.json({ access_token, token_type, refresh_token: refresh_token || undefined, expires_in: seconds });
};

const formEncoded = (text: string) => new URLSearchParams({ text }).toString().slice("text=".length);

function configurationOf(registration: Registration): client.Configuration {
  const { issuer, tokenUrl, authorizeUrl, revokeUrl, clientId, clientSecret, sendsSecretInBody } = registration;
  // The library's own Basic also escapes `-`, `_` and `.`, which servers that do not decode the header refuse.
  const basic: client.ClientAuth = (_server, _client, _body, headers) =>
    headers.set("authorization", `Basic ${btoa(`${formEncoded(clientId)}:${formEncoded(clientSecret ?? "")}`)}`);
  const configuration = new client.Configuration(
    {
      issuer: issuer ?? tokenUrl,
      token_endpoint: tokenUrl,
      authorization_endpoint: authorizeUrl,
      revocation_endpoint: revokeUrl,
    },
    clientId,
    undefined,
    !clientSecret ? client.None() : sendsSecretInBody ? client.ClientSecretPost(clientSecret) : basic,
  );
  // Discovery has refused plain HTTP already, and the operator may configure it.
  client.allowInsecureRequests(configuration);
  configuration.timeout = REQUEST_MS / 1000;
  configuration[client.customFetch] = tokenFetch;
  return configuration;
}

type Parameters = Record<string, string | undefined>;

const present = (parameters: Parameters) =>
  Object.fromEntries(Object.entries(parameters).filter((entry): entry is [string, string] => !!entry[1]));

async function granted(
  registration: Registration,
  request: (configuration: client.Configuration) => Promise<client.TokenEndpointResponse>,
): Promise<Grant> {
  try {
    const {
      access_token: token,
      refresh_token: refreshToken,
      expires_in: seconds,
    } = await request(configurationOf(registration));
    return { token, refreshToken, lifeMs: seconds && seconds * 1000 };
  } catch (thrown) {
    const error = thrown instanceof client.ClientError && thrown.cause instanceof Error ? thrown.cause : thrown;
    const mayWantBody = error instanceof GrantRefusal && error.code === "invalid_client" && registration.clientSecret;
    if (!mayWantBody || registration.sendsSecretInBody) throw error;
    // A server must take the secret in a header, but some take it only in the body.
    const grant = await granted({ ...registration, sendsSecretInBody: true }, request);
    registration.sendsSecretInBody = true;
    return grant;
  }
}

export const requestGrant = (registration: Registration, type: string, parameters: Parameters): Promise<Grant> =>
  granted(registration, (configuration) => client.genericGrantRequest(configuration, type, present(parameters)));

export interface Authorization {
  state: string;
  verifier: string;
  redirectUri: string;
}

export async function authorizationFor(registration: Registration, redirectUri: string, parameters: Parameters) {
  const [state, verifier] = [client.randomState(), client.randomPKCECodeVerifier()];
  const challenge = {
    code_challenge: await client.calculatePKCECodeChallenge(verifier),
    code_challenge_method: "S256",
  };
  const url = client.buildAuthorizationUrl(configurationOf(registration), {
    ...present(parameters),
    ...challenge,
    redirect_uri: redirectUri,
    state,
  });
  return { url: url.href, authorization: { state, verifier, redirectUri } satisfies Authorization };
}

/** `query` is what the browser came back with. */
export function exchangeCode(
  registration: Registration,
  { state, verifier, redirectUri }: Authorization,
  query: URLSearchParams,
  parameters: Parameters,
): Promise<Grant> {
  const answer = Object.assign(new URL(redirectUri), { search: String(query) });
  if (!registration.issuer) answer.searchParams.delete("iss");
  const checks = { expectedState: state, pkceCodeVerifier: verifier };
  return granted(registration, (configuration) =>
    client.authorizationCodeGrant(configuration, answer, checks, present(parameters)),
  );
}

export async function revoke(registration: Registration, token: string): Promise<void> {
  const configuration = configurationOf(registration);
  configuration[client.customFetch] = (url, options) => cappedFetch(url, options as RequestInit);
  if (registration.revokeUrl) await client.tokenRevocation(configuration, token);
}

/** Logs why no token could be had, and returns what a script may be told. */
export function unavailable(source: string, logger: Logger, error: unknown): CallError {
  const cause = causeOf(error);
  logger.warn({ source, error: cause }, "a source's token cannot be had");
  const message = `Tidelock cannot sign in to ${quote(source)}, so nothing was sent. The server's log has the reason.`;
  return Object.assign(new CallError("unavailable", message), { cause });
}
