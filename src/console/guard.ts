// The console's security headers and token check.

import { createHash, timingSafeEqual } from "node:crypto";
import type { MiddlewareHandler } from "hono";
import { hostnameOf, LOOPBACK_NAMES } from "../server/address.js";

const digest = (text: string) => createHash("sha256").update(text).digest();

/** Nothing loads or runs but the page's own script and styles, and no text can become markup. */
export const contentPolicy = (nonce?: string): string =>
  [
    "default-src 'none'",
    ...(nonce
      ? [`script-src 'nonce-${nonce}'`, `style-src 'nonce-${nonce}'`, "connect-src 'self'", "img-src data:"]
      : []),
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ].join("; ");

const HEADERS = {
  "content-security-policy": contentPolicy(),
  "cache-control": "no-store",
  "referrer-policy": "no-referrer",
  "x-content-type-options": "nosniff",
  "cross-origin-opener-policy": "same-origin",
  "cross-origin-resource-policy": "same-origin",
};

/** The token is not a cookie, since a browser would send a cookie to every other port of the host too. */
export function guard(token: string): MiddlewareHandler {
  return async (context, next) => {
    for (const [name, value] of Object.entries(HEADERS)) context.header(name, value);
    const { req } = context;
    const [host = "", origin] = [req.header("host"), req.header("origin")];
    if (!LOOPBACK_NAMES.includes(hostnameOf(host))) return context.text("The console answers only on loopback.", 403);
    if (origin !== undefined && origin !== `http://${host}`)
      return context.text("The console answers only its own page.", 403);
    const given = /^Bearer (.*)$/.exec(req.header("authorization") ?? "")?.[1] ?? req.query("token") ?? "";
    if (!timingSafeEqual(digest(given), digest(token)))
      return context.text("Open the whole URL that `tidelock console` printed. Its token is new at every start.", 401);
    return next();
  };
}
