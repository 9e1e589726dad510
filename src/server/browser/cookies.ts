// The cookies of the pages that a browser reaches. They hold all their state, so any replica can serve a request.

import { randomBytes, timingSafeEqual } from "node:crypto";
import type { Context } from "hono";
import { deleteCookie, getCookie, setCookie } from "hono/cookie";
import { EncryptJWT, jwtDecrypt } from "jose";
import { deriveKey } from "../../base/keys.js";

/** The `__Host-` prefix makes a cookie Secure, and keeps another subdomain from setting it. */
const OPTIONS = { prefix: "host", httpOnly: true, sameSite: "Lax" } as const;
/** Browsers drop a longer cookie without a word. */
const MAX_COOKIE_LENGTH = 4000;
const CSRF_COOKIE = "tidelock-csrf";
const CSRF_SECONDS = 12 * 3600;

export class EncryptedCookie<Content> {
  private readonly key: Uint8Array;

  constructor(
    private readonly name: string,
    secret: string,
    private readonly seconds: number,
  ) {
    this.key = deriveKey(secret, name);
  }

  /** Returns false if the content is too large. */
  async write(context: Context, content: Content): Promise<boolean> {
    const value = await new EncryptJWT({ content })
      .setProtectedHeader({ alg: "dir", enc: "A256GCM" })
      .setExpirationTime(`${this.seconds}s`)
      .encrypt(this.key);
    if (value.length > MAX_COOKIE_LENGTH) return false;
    setCookie(context, this.name, value, { ...OPTIONS, maxAge: this.seconds });
    return true;
  }

  /** Undefined if it is missing, has expired or was not written with this secret. */
  read(context: Context): Promise<Content | undefined> {
    const options = { keyManagementAlgorithms: ["dir"], contentEncryptionAlgorithms: ["A256GCM"] };
    return jwtDecrypt<{ content: Content }>(getCookie(context, this.name, "host") ?? "", this.key, options).then(
      ({ payload }) => payload.content,
      () => undefined,
    );
  }

  clear(context: Context): void {
    deleteCookie(context, this.name, OPTIONS);
  }
}

const csrfCookieOf = (context: Context) => /^[\w-]{43}$/.exec(getCookie(context, CSRF_COOKIE, "host") ?? "")?.[0];

/** The token for a form. Another site can neither read nor set the cookie that it must equal. */
export function csrfTokenFor(context: Context): string {
  const token = csrfCookieOf(context) ?? randomBytes(32).toString("base64url");
  setCookie(context, CSRF_COOKIE, token, { ...OPTIONS, maxAge: CSRF_SECONDS });
  return token;
}

export function isCsrfToken(context: Context, given: unknown): boolean {
  const [expected, sent] = [Buffer.from(csrfCookieOf(context) ?? ""), Buffer.from(String(given))];
  return expected.length > 0 && expected.length === sent.length && timingSafeEqual(expected, sent);
}
