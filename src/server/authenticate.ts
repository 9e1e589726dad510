// Turns a request's API key or token into an identity.

import { createHash, timingSafeEqual } from "node:crypto";
import type { Settings } from "../app/config.js";
import type { Identity } from "../catalog/caller.js";
import { jwtVerifier, refused } from "./tokens.js";

type Auth = NonNullable<Settings["auth"]>;

const tokenIn = ({ headers }: Request): string | undefined =>
  /^Bearer\s+(\S+)\s*$/i.exec(headers.get("authorization") ?? "")?.[1] ?? headers.get("x-api-key") ?? undefined;

/** Where clients sign in, if anywhere. */
export const authorizationServers = ({ authorizationServers: given, jwt }: Auth): string[] | undefined =>
  given ?? (jwt?.issuer && URL.canParse(jwt.issuer) ? [jwt.issuer] : undefined);

/** A key with no actor is still a caller of its own, with its own state and sessions. */
export const keyIdentity = ({ sha256, actor, ...rest }: NonNullable<Auth["apiKeys"]>[number]): Identity => ({
  actor: actor ?? { api_key: sha256.slice(0, 16) },
  ...rest,
});

/** Checks an API key or a JWT. Rejects with `forbidden`, or with `unavailable` when the keys cannot be fetched. */
export function tokenVerifier({ jwt, apiKeys = [], scopes = [] }: Auth): (token: string) => Promise<Identity> {
  const verifyJwt = jwt && jwtVerifier(jwt, scopes);
  const keys = apiKeys.map((key) => ({ digest: Buffer.from(key.sha256, "hex"), identity: keyIdentity(key) }));
  return async (token) => {
    const digest = createHash("sha256").update(token).digest();
    // Compare with every key, so that the timing reveals nothing.
    const [match] = keys.filter((key) => timingSafeEqual(key.digest, digest));
    if (match) return match.identity;
    if (!verifyJwt) throw refused("it is no known API key");
    return { ...(await verifyJwt(token)), token };
  };
}

/** Returns undefined for a request with no credentials. The application's `authenticate` is asked first. */
export function requestAuthenticator(auth: Auth): (request: Request) => Promise<Identity | undefined> {
  const verify = tokenVerifier(auth);
  return async (request) => {
    const identity = await auth.authenticate?.(request);
    if (identity) return identity;
    const token = tokenIn(request);
    return token === undefined ? undefined : verify(token);
  };
}
