// Verifies and signs JWTs.

import { setTimeout as sleep } from "node:timers/promises";
import {
  createRemoteJWKSet,
  customFetch,
  errors,
  type JWTPayload,
  type JWTVerifyGetKey,
  jwtVerify,
  SignJWT,
} from "jose";
import type { Settings } from "../app/config.js";
import { CallError, ConfigError } from "../base/errors.js";
import { fetchWithProxy } from "../base/fetch.js";
import { BoundedMap } from "../base/memo.js";
import type { Identity } from "../catalog/caller.js";
import type { JwtSettings } from "./claims.js";
import { claimsOf, identityOf, scopesIn } from "./claims.js";

const SECRET_ALGORITHMS = ["HS256", "HS384", "HS512"];
const PUBLIC_ALGORITHMS = [
  "RS256",
  "RS384",
  "RS512",
  "PS256",
  "PS384",
  "PS512",
  "ES256",
  "ES384",
  "ES512",
  "EdDSA",
  "Ed25519",
];
const REFETCH_MS = 1000;
/**
 * A busy client sends one token many times a second. Its signature is cached for this long, but its expiry is always
 * checked.
 */
const VERIFIED_MS = 1000;
const MAX_VERIFIED = 1000;
const KEYS_LAST_MS = 5 * 60_000;

/** The token is valid, but lacks a scope that this server requires. */
export class MissingScopeError extends CallError {}

export const refused = (why: string): CallError => new CallError("forbidden", `The token is not valid: ${why}.`);

/** An unknown key may be newly rotated in, so the set is fetched again, at most once a second. */
function remoteKeys(url: string): JWTVerifyGetKey {
  const keys = createRemoteJWKSet(new URL(url), {
    cooldownDuration: REFETCH_MS,
    cacheMaxAge: KEYS_LAST_MS,
    [customFetch]: fetchWithProxy,
  });
  return async (header, token) => {
    const wasCooling = keys.coolingDown;
    try {
      return await keys(header, token).catch(async (error: unknown) => {
        if (!(error instanceof errors.JWKSNoMatchingKey && wasCooling)) throw error;
        await sleep(REFETCH_MS + 10);
        return keys(header, token);
      });
    } catch (error) {
      const isAboutToken =
        error instanceof errors.JWKSNoMatchingKey ||
        error instanceof errors.JWKSMultipleMatchingKeys ||
        error instanceof errors.JOSENotSupported;
      throw isAboutToken
        ? error
        : Object.assign(new CallError("unavailable", "The issuer's keys cannot be fetched. Try again in a moment."), {
            cause: error,
          });
    }
  };
}

export function jwtVerifier(settings: JwtSettings, scopes: string[]): (token: string) => Promise<Identity> {
  const { secret, jwksUrl, issuer, audience, algorithms = secret ? SECRET_ALGORITHMS : PUBLIC_ALGORITHMS } = settings;
  const key = jwksUrl ? remoteKeys(jwksUrl) : async () => Buffer.from(secret ?? "");
  const options = {
    issuer,
    audience,
    algorithms,
    requiredClaims: ["exp"],
    clockTolerance: settings.clockToleranceSeconds ?? 5,
  };
  const verified = new BoundedMap<string, { payload: JWTPayload; until: number }>(MAX_VERIFIED);
  async function payloadOf(token: string): Promise<JWTPayload> {
    const known = verified.get(token);
    if (known && performance.now() < known.until) return known.payload;
    const { payload } = await jwtVerify(token, key, options);
    verified.set(token, { payload, until: performance.now() + VERIFIED_MS });
    return payload;
  }
  return async (token) => {
    try {
      const payload = await payloadOf(token);
      // The library's tolerance would also lengthen a token's life.
      if (Number(payload.exp) * 1000 <= Date.now()) throw refused("it has expired");
      const lacking = scopes.filter((scope) => !scopesIn(payload)?.includes(scope));
      if (lacking.length)
        throw new MissingScopeError("forbidden", `The token lacks the scope ${lacking.join(" and ")}.`);
      return identityOf(payload, settings);
    } catch (error) {
      if (error instanceof CallError) throw error;
      if (error instanceof errors.JOSEAlgNotAllowed)
        throw refused("it is signed with an algorithm that is not allowed");
      if (error instanceof errors.JWTExpired) throw refused("it has expired");
      if (error instanceof errors.JWTClaimValidationFailed)
        throw refused(`its ${error.claim} claim is missing or wrong`);
      throw refused("it is malformed, or not signed with a known key");
    }
  };
}

export function signToken(auth: Settings["auth"], identity: Identity, lifetime = "1h"): Promise<string> {
  const { jwt: settings, scopes } = auth ?? {};
  if (!settings?.secret) throw new ConfigError("Signing a token needs `auth.jwt.secret` in the configuration.");
  const { secret, issuer, audience, algorithms, contextClaims = [] } = settings;
  const stray = Object.keys(identity.context ?? {}).find((name) => !contextClaims.includes(name));
  if (stray)
    throw new ConfigError(
      `A token can carry the context value \`${stray}\` only if \`auth.jwt.contextClaims\` lists it.`,
    );
  const token = new SignJWT({ scope: scopes?.join(" "), ...claimsOf(identity, settings), iss: issuer, aud: audience });
  try {
    token.setExpirationTime(/^\d+$/.test(lifetime) ? `${lifetime}s` : lifetime);
  } catch {
    throw new ConfigError(`Cannot read the lifetime "${lifetime}". Write it like 15m, 8h or 30d.`);
  }
  return token
    .setProtectedHeader({ alg: algorithms?.[0] ?? "HS256", typ: "JWT" })
    .setIssuedAt()
    .sign(Buffer.from(secret));
}
