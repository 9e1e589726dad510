// Maps between a JWT's claims and an identity.

import type { Settings } from "../app/config.js";
import { type Fields, isRecord, ownValue, setOwn } from "../base/json.js";
import { actorId, type Identity, valueAt } from "../catalog/caller.js";

export type JwtSettings = NonNullable<NonNullable<Settings["auth"]>["jwt"]>;
type ClaimPath = NonNullable<JwtSettings["tenantClaim"]>;

function claimAt(claims: Fields, place: ClaimPath): unknown {
  if (typeof place === "string") return ownValue(claims, place) ?? valueAt(claims, place);
  return place.reduce<unknown>((value, key) => {
    if (Array.isArray(value)) return typeof key === "number" ? value[key] : undefined;
    return isRecord(value) ? ownValue(value, String(key)) : undefined;
  }, claims);
}

function withClaim(holder: unknown, [key, ...rest]: (string | number)[], value: unknown): unknown {
  if (key === undefined) return value;
  if (typeof key === "number")
    return Object.assign(Array.isArray(holder) ? [...holder] : [], {
      [key]: withClaim(claimAt({ holder }, ["holder", key]), rest, value),
    });
  const record = isRecord(holder) ? holder : {};
  return { ...record, [key]: withClaim(ownValue(record, key), rest, value) };
}

/** Issuers give scopes as `scope` or `scp`, in one text or as a list. */
export function scopesIn({ scope, scp }: Fields): string[] | undefined {
  const given = [scope, scp].flat().filter((each) => typeof each === "string");
  return scope === undefined && scp === undefined
    ? undefined
    : [...new Set(given.flatMap((each) => each.split(" ")).filter(Boolean))];
}

export function identityOf(
  claims: Fields,
  { tenantClaim = "tenant", contextClaims = [], claims: places = {} }: JwtSettings,
): Identity {
  const pick = (isContext: boolean) =>
    Object.fromEntries(Object.entries(claims).filter(([name]) => contextClaims.includes(name) === isContext));
  const actor: Fields = pick(false);
  // `sub` is always text. If an `id` claim has the same value, keep that claim's type.
  if (claims.sub !== undefined && String(actor.id) !== claims.sub) actor.id = claims.sub;
  const scopes = scopesIn(actor);
  if (scopes && !Object.hasOwn(claims, "scopes")) actor.scopes = scopes;
  for (const [name, place] of Object.entries(places)) {
    const value = claimAt(claims, place) ?? undefined;
    // Remove a claim that happens to have the attribute's name, so that it cannot replace the configured one.
    if (value === undefined) delete actor[name];
    else setOwn(actor, name, value);
  }
  const tenant = claimAt(claims, tenantClaim);
  return {
    actor,
    tenant: typeof tenant === "string" || typeof tenant === "number" ? tenant : undefined,
    context: pick(true),
  };
}

/** The inverse of `identityOf`. */
export function claimsOf(identity: Identity, { tenantClaim = "tenant", claims: places = {} }: JwtSettings): Fields {
  const { actor = {}, context, tenant } = identity;
  const placed = [
    ...Object.entries(places).map(([name, place]) => [place, ownValue(actor, name)] as const),
    [tenantClaim, tenant] as const,
  ];
  return placed.reduce<Fields>(
    (claims, [place, value]) => (value === undefined ? claims : (withClaim(claims, [place].flat(), value) as Fields)),
    { ...actor, ...context, sub: actorId(identity) ?? actor.sub?.toString() },
  );
}
