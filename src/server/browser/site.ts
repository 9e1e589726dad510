// What all pages for a browser share: sign-in, security headers, and the checks on a form.

import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { type Context, Hono, type MiddlewareHandler } from "hono";
import { bodyLimit } from "hono/body-limit";
import type { ContentfulStatusCode } from "hono/utils/http-status";
import { displayNameOf } from "../../app/asking.js";
import type { Core } from "../../app/core.js";
import { loggedCaller } from "../../app/recorder.js";
import { withTimeout } from "../../base/concurrency.js";
import { CallError, internalError, messageOf, TransientError } from "../../base/errors.js";
import type { Identity } from "../../catalog/caller.js";
import type { Frame } from "../../ui/approval-pages.js";
import { messagePage } from "../../ui/approval-pages.js";
import { csrfTokenFor, isCsrfToken } from "./cookies.js";
import { OpenIdSignIn } from "./open-id.js";

const MAX_FORM_BYTES = 16_384;
/** The application's `authenticate` gets only these, so nothing that a model's client sends can sign it in here. */
const BROWSER_HEADERS = [
  "cookie",
  "host",
  "user-agent",
  "accept",
  "accept-language",
  "x-forwarded-for",
  "x-forwarded-proto",
];
const CSS = readFileSync(new URL("../../ui/approval-pages.css", import.meta.url), "utf8");

const HEADERS = {
  "content-security-policy": `default-src 'none'; style-src 'sha256-${createHash("sha256").update(CSS).digest("base64")}'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'`,
  "x-frame-options": "DENY",
  "x-content-type-options": "nosniff",
  "cache-control": "no-store",
  // With `no-referrer`, a browser would send the Origin of a form as `null`.
  "referrer-policy": "same-origin",
  "cross-origin-opener-policy": "same-origin",
};

export class Site {
  readonly routes = new Hono();
  private readonly openId: OpenIdSignIn | undefined;

  /** `mcpPath` is where MCP is served. The pages stand beside it. */
  constructor(
    private readonly core: Core,
    private readonly mcpPath: string,
  ) {
    const { browser, jwt } = core.settings.auth ?? {};
    this.openId = typeof browser === "object" && jwt ? new OpenIdSignIn(browser, jwt) : undefined;
    this.routes.use(
      this.secure,
      bodyLimit({
        maxSize: MAX_FORM_BYTES,
        onError: (context) => this.message(context, 413, "Too large", "Write a shorter reason."),
      }),
    );
    this.routes.notFound((context) => this.message(context, 404, "Not found", "There is no such page."));
    this.routes.onError((error, context) => {
      const { message } =
        error instanceof CallError ? error : internalError(core.listeners.logger, error, { route: context.req.path });
      return this.message(context, error instanceof TransientError ? 503 : 500, "Something went wrong", message);
    });
    if (this.openId) this.addSignInRoutes(this.openId);
  }

  /** A page's path, as this server's requests have it. */
  route(name: string): string {
    return `${this.mcpPath.replace(/[^/]*$/, "")}${name}`;
  }

  /** A page's URL, as the browser has it. */
  urlOf({ req }: Context, name: string): URL {
    return new URL(name, this.core.settings.http.publicUrl ?? new URL(this.mcpPath, req.url));
  }

  frame(context: Context, person?: Identity): Frame {
    const who = person && { ...loggedCaller(person), displayName: displayNameOf(person) };
    return {
      home: this.urlOf(context, "approvals").pathname,
      css: CSS,
      person: who && { who, csrf: csrfTokenFor(context), maySignOut: !!this.openId },
    };
  }

  message(context: Context, status: ContentfulStatusCode, title: string, text: string, person?: Identity): Response {
    const link = { href: this.urlOf(context, "approvals").pathname, text: "All requests" };
    return context.html(messagePage(this.frame(context, person), title, text, link), status);
  }

  /** The person who is signed in, or the response that signs them in and then leads to the page `name`. */
  async personOf(context: Context, name: string): Promise<Identity | Response> {
    const person = await (this.openId ? this.openId.personOf(context) : this.applicationUser(context.req.raw));
    if (person) return person;
    if (!this.openId)
      return this.message(context, 401, "Sign in first", "Sign in to the application, and then open this link again.");
    if (context.req.method === "POST")
      return this.message(context, 401, "Nothing was decided", "Your sign-in has expired. Open the request again.");
    return this.beginSignIn(context, this.openId, name, false);
  }

  private async applicationUser({ url, headers }: Request): Promise<Identity | undefined> {
    const own = [...headers].filter(([name]) => BROWSER_HEADERS.includes(name));
    const request = new Request(url.replace(/\?.*/s, ""), { headers: own });
    const { authenticate } = this.core.settings.auth ?? {};
    const late = () => new Error("it did not answer");
    const identifying = (async () => authenticate?.(request))();
    const person = await withTimeout(this.core.settings.limits.timeoutMs, identifying, late).catch((error: unknown) => {
      this.core.listeners.logger.warn({ error: messageOf(error) }, "a person could not be identified");
    });
    return person ?? undefined;
  }

  private async beginSignIn(context: Context, openId: OpenIdSignIn, name: string, isAnew: boolean): Promise<Response> {
    const [callback, returnTo] = [this.urlOf(context, "approvals/callback"), this.urlOf(context, name).pathname];
    try {
      return context.redirect(await openId.begin(context, callback, returnTo, isAnew));
    } catch (error) {
      this.core.listeners.logger.warn({ error: messageOf(error) }, "the OpenID Connect provider cannot be used");
      return this.message(
        context,
        503,
        "Sign-in is unavailable",
        "The identity provider cannot be reached. Try again in a moment.",
      );
    }
  }

  private addSignInRoutes(openId: OpenIdSignIn): void {
    this.routes.get(this.route("approvals/sign-in"), (context) => this.beginSignIn(context, openId, "approvals", true));
    this.routes.get(this.route("approvals/callback"), async (context) => {
      try {
        return context.redirect(await openId.finish(context, this.urlOf(context, "approvals/callback")), 303);
      } catch (error) {
        this.core.listeners.logger.warn({ error: messageOf(error) }, "a sign-in failed");
        return this.message(
          context,
          400,
          "Sign-in failed",
          "Open the link again. If it fails again, the server's log has the cause.",
        );
      }
    });
    this.routes.post(this.route("approvals/sign-out"), async (context) => {
      const form = await this.formOf(context);
      if (form instanceof Response) return form;
      openId.signOut(context);
      const link = { href: this.urlOf(context, "approvals/sign-in").pathname, text: "Sign in" };
      return context.html(messagePage(this.frame(context), "Signed out", "You are signed out of this page.", link));
    });
  }

  /** A request that could change something must come from a form of these pages. */
  private readonly secure: MiddlewareHandler = async (context, next) => {
    for (const [name, value] of Object.entries(HEADERS)) context.header(name, value);
    const { req } = context;
    if (req.method === "GET" || req.method === "HEAD") return next();
    const origin = req.header("origin") ?? "";
    const own = this.urlOf(context, "approvals");
    // Behind a proxy that ends TLS, only `publicUrl` tells the scheme.
    const isOwn = origin === own.origin || (!this.core.settings.http.publicUrl && origin === `https://${own.host}`);
    return isOwn
      ? next()
      : this.message(context, 403, "Refused", "This request did not come from this site's own page.");
  };

  /** The fields of a form, or the response that refuses it. */
  async formOf(context: Context): Promise<URLSearchParams | Response> {
    const form = new URLSearchParams(await context.req.text());
    if (isCsrfToken(context, form.get("csrf"))) return form;
    return this.message(context, 403, "Nothing was decided", "The page has expired. Open the request again.");
  }
}
