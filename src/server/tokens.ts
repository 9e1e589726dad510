import { setTimeout as sleep } from "node:timers/promises";
import { createRemoteJWKSet, errors, type JWTPayload, type JWTVerifyGetKey, jwtVerify, SignJWT } from "jose";
import type { Settings } from "../app/config.js";
import { CallError, ConfigError } from "../base/errors.js";
import { type Fields, own } from "../base/json.js";
import { actorId, type Identity, valueAt } from "../catalog/caller.js";

export type JwtSettings = NonNullable<NonNullable<Settings["auth"]>["jwt"]>;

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
const KEYS_LAST_MS = 5 * 60_000;

export const refused = (why: string): CallError => new CallError("forbidden", `The token is not valid: ${why}.`);

/** A key that is not in the set may be newly rotated in. The set is fetched again, but at most once a second. */
function remoteKeys(url: string): JWTVerifyGetKey {
  const keys = createRemoteJWKSet(new URL(url), { cooldownDuration: REFETCH_MS, cacheMaxAge: KEYS_LAST_MS });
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
        : new CallError("unavailable", "The issuer's keys cannot be fetched. Try again in a moment.");
    }
  };
}

function identityOf(claims: JWTPayload, { tenantClaim = "tenant", contextClaims = [] }: JwtSettings): Identity {
  const pick = (isContext: boolean) =>
    Object.fromEntries(Object.entries(claims).filter(([name]) => contextClaims.includes(name) === isContext));
  const actor: Fields = pick(false);
  // `sub` is always text. An `id` claim that says the same keeps its type.
  if (claims.sub !== undefined && String(actor.id) !== claims.sub) actor.id = claims.sub;
  const tenant = own(claims, tenantClaim) ?? valueAt(claims, tenantClaim);
  return {
    actor,
    tenant: typeof tenant === "string" || typeof tenant === "number" ? tenant : undefined,
    context: pick(true),
  };
}

export function jwtVerifier(settings: JwtSettings): (token: string) => Promise<Identity> {
  const { secret, jwksUrl, issuer, audience, algorithms = secret ? SECRET_ALGORITHMS : PUBLIC_ALGORITHMS } = settings;
  const key = jwksUrl ? remoteKeys(jwksUrl) : async () => Buffer.from(secret ?? "");
  return async (token) => {
    try {
      return identityOf(
        (await jwtVerify(token, key, { issuer, audience, algorithms, requiredClaims: ["exp"] })).payload,
        settings,
      );
    } catch (error) {
      if (error instanceof CallError) throw error;
      if (error instanceof errors.JWTExpired) throw refused("it has expired");
      if (error instanceof errors.JWTClaimValidationFailed)
        throw refused(`its ${error.claim} claim is missing or wrong`);
      throw refused("it is malformed, or not signed with a known key");
    }
  };
}

export function signToken(settings: JwtSettings | undefined, identity: Identity, lifetime = "1h"): Promise<string> {
  if (!settings?.secret) throw new ConfigError("Signing a token needs `auth.jwt.secret` in the configuration.");
  const { secret, issuer, audience, algorithms, tenantClaim = "tenant", contextClaims = [] } = settings;
  const stray = Object.keys(identity.context ?? {}).find((name) => !contextClaims.includes(name));
  if (stray)
    throw new ConfigError(
      `A token can carry the context value \`${stray}\` only if \`auth.jwt.contextClaims\` lists it.`,
    );
  const claims = {
    ...identity.actor,
    ...identity.context,
    sub: actorId(identity) ?? identity.actor?.sub?.toString(),
    iss: issuer,
    aud: audience,
  };
  const token = new SignJWT(identity.tenant === undefined ? claims : { ...claims, [tenantClaim]: identity.tenant });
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
