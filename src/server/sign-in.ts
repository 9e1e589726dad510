// Authenticates requests to `/mcp`, and serves the OAuth challenge and metadata.

import type { Core } from "../app/core.js";
import { CallError, internalError } from "../base/errors.js";
import type { Caller } from "../catalog/caller.js";
import { causeOf } from "../sources/background-loader.js";
import { authorizationServers, requestAuthenticator } from "./authenticate.js";
import { refusal } from "./responses.js";
import { MissingScopeError } from "./tokens.js";

export const METADATA_PATH = "/.well-known/oauth-protected-resource";
const LOG_PERIOD_MS = 10_000;
const MAX_REASONS = 20;

/** Identifies the caller of a request, or builds the 401 challenge. */
export class SignIn {
  private readonly authenticate: (request: Request) => Promise<Caller | undefined>;
  private readonly logged = new Set<string>();
  private periodEnd = 0;
  private unlogged = 0;

  /** `local` is the caller of every request when the configuration has no `auth`. */
  constructor(
    private readonly core: Core,
    local: Caller,
    private readonly path: string,
  ) {
    const { auth } = core.settings;
    this.authenticate = auth ? requestAuthenticator(auth) : async () => local;
  }

  async callerOf(request: Request): Promise<Caller | Response> {
    try {
      return (
        (await this.authenticate(request)) ??
        this.challenge(request, 401, "Sign in: send Authorization: Bearer <token>.")
      );
    } catch (error) {
      if (!(error instanceof CallError)) {
        internalError(this.core.listeners.logger, error, { hook: "authenticate" });
        return this.challenge(request, 401, "The credentials are not valid.", "invalid_token");
      }
      if (error.code === "unavailable") {
        this.log("the issuer's keys cannot be fetched", causeOf(error.cause ?? error));
        return refusal(503, error.message, { "retry-after": "5" });
      }
      this.log("a token was refused", error.message);
      return error instanceof MissingScopeError
        ? this.challenge(request, 403, error.message, "insufficient_scope")
        : this.challenge(request, 401, error.message, "invalid_token");
    }
  }

  metadata(request: Request): Response {
    const { auth, name } = this.core.settings;
    return Response.json({
      resource: this.resourceOf(request).href,
      resource_name: name,
      authorization_servers: auth && authorizationServers(auth),
      scopes_supported: auth?.scopes,
      bearer_methods_supported: ["header"],
    });
  }

  private resourceOf(request: Request): URL {
    return new URL(this.core.settings.http.publicUrl ?? new URL(this.path, request.url));
  }

  private challenge(request: Request, status: number, message: string, error?: string): Response {
    const { auth } = this.core.settings;
    const { origin, pathname } = this.resourceOf(request);
    const parts = {
      error,
      scope: auth?.scopes?.join(" "),
      // Without an authorization server, a client that followed this link would try to register here.
      resource_metadata:
        auth && authorizationServers(auth) && `${origin}${METADATA_PATH}${pathname.replace(/\/$/, "")}`,
    };
    const listed = Object.entries(parts).flatMap(([name, value]) => (value ? `${name}="${value}"` : []));
    return refusal(status, message, { "www-authenticate": `Bearer ${listed.join(", ")}`.trim() });
  }

  /** Anybody can send bad tokens, so each reason is logged once in a period, and the rest are counted. */
  private log(message: string, reason: string): void {
    if (Date.now() >= this.periodEnd) {
      this.logged.clear();
      this.periodEnd = Date.now() + LOG_PERIOD_MS;
    }
    if (this.logged.has(reason) || this.logged.size >= MAX_REASONS) {
      this.unlogged++;
      return;
    }
    this.logged.add(reason);
    this.core.listeners.logger.warn({ reason, unlogged: this.unlogged || undefined }, message);
    this.unlogged = 0;
  }
}
