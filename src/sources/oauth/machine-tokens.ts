// The tokens of `client_credentials` and `token_exchange`, which no person signs in for. They are kept only in memory.

import { createHash } from "node:crypto";
import { CallError } from "../../base/errors.js";
import type { Logger } from "../../base/logger.js";
import { memo } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import type { Caller } from "../../catalog/caller.js";
import { lacksCredentials } from "../credentials.js";
import { type Grant, GrantRefusal, type Registration, renewalTime, requestGrant, unavailable } from "./client.js";
import { type OAuthConfig, scopeOf } from "./config.js";
import type { Tokens } from "./tokens.js";

/** For a token that does not say how long it lasts. */
const ASSUMED_LIFE_MS = 300_000;
const MAX_TOKENS = 10_000;
const EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token";

interface CachedToken {
  fetching: Promise<string>;
  token?: string;
  renewAt: number;
}

export class MachineTokens implements Tokens {
  readonly isShared: boolean;
  private readonly cached = new Map<string, CachedToken>();
  private readonly registration: Registration;

  /** `defaultResource` is an MCP server's URL. */
  constructor(
    private readonly source: string,
    private readonly config: OAuthConfig,
    private readonly logger: Logger,
    private defaultResource?: string,
  ) {
    const { tokenUrl = "", clientId = "", clientSecret, grant } = config;
    this.isShared = grant !== "token_exchange";
    this.registration = { tokenUrl, clientId, clientSecret };
  }

  keyFor({ token }: Caller): string {
    if (this.isShared) return "";
    if (!token) throw lacksCredentials(this.source);
    return createHash("sha256").update(token).digest("base64");
  }

  get(caller: Caller): Promise<string> {
    const { cached } = this;
    const key = this.keyFor(caller);
    if ((cached.get(key)?.renewAt ?? Infinity) <= Date.now()) cached.delete(key);
    for (const [other, { renewAt }] of cached) {
      if (cached.size < MAX_TOKENS && renewAt > Date.now()) break;
      cached.delete(other);
    }
    return memo(cached, key, () => {
      const askedAt = Date.now();
      const entry: CachedToken = {
        renewAt: Infinity,
        fetching: this.fetch(caller).then(
          ({ token, lifeMs = ASSUMED_LIFE_MS }) =>
            Object.assign(entry, { token, renewAt: renewalTime(askedAt, lifeMs) }).token,
          (error: unknown) => {
            entry.renewAt = 0;
            throw this.explained(error);
          },
        ),
      };
      return entry;
    }).fetching;
  }

  forget(caller: Caller, token: string): void {
    const key = this.keyFor(caller);
    if (this.cached.get(key)?.token === token) this.cached.delete(key);
  }

  private async fetch({ token }: Caller): Promise<Grant> {
    const { config, isShared } = this;
    const exchange = { subject_token: token, subject_token_type: ACCESS_TOKEN, requested_token_type: ACCESS_TOKEN };
    const parameters = { ...(!isShared && exchange), scope: scopeOf(config), audience: config.audience };
    const ask = (resource: string | undefined) =>
      requestGrant(this.registration, isShared ? "client_credentials" : EXCHANGE, { ...parameters, resource });
    try {
      return await ask(config.resource ?? this.defaultResource);
    } catch (error) {
      // MCP asks for `resource`, but some authorization servers refuse it.
      if (config.resource || !this.defaultResource || !(error instanceof GrantRefusal) || error.status >= 500)
        throw error;
      const grant = await ask(undefined);
      this.defaultResource = undefined;
      return grant;
    }
  }

  private explained(error: unknown): CallError {
    const failure = unavailable(this.source, this.logger, error);
    if (this.isShared || !(error instanceof GrantRefusal)) return failure;
    if (![400, 403].includes(error.status) || error.code === "invalid_client") return failure;
    const code = error.code ? ` (${error.code})` : "";
    return new CallError("forbidden", `The sign-in to ${quote(this.source)} was refused for this caller${code}.`);
  }
}
