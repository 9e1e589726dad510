import { createHash } from "node:crypto";
import { z } from "zod";
import { CallError } from "../base/errors.js";
import { fetchWithProxy } from "../base/fetch.js";
import { type Fields, isRecord } from "../base/json.js";
import type { Logger } from "../base/logger.js";
import { memo } from "../base/memo.js";
import { quote } from "../base/suggest.js";
import type { Caller } from "../catalog/caller.js";
import { causeOf } from "./background-loader.js";
import { isHeaderValue, lacksCredentials } from "./credentials.js";

export const oauthSchema = z
  .strictObject({
    tokenUrl: z.url({ protocol: /^https?$/, error: "must be an http:// or https:// URL" }),
    clientId: z.string().min(1),
    clientSecret: z.string().min(1).optional(),
    scope: z.union([z.string(), z.array(z.string())]).optional(),
    audience: z.string().optional(),
    grant: z
      .enum(["client_credentials", "token_exchange"])
      .optional()
      .describe("token_exchange trades the caller's own token for one of theirs"),
  })
  .describe("Gets the bearer token for each request from an OAuth token endpoint");

export type OAuthConfig = z.output<typeof oauthSchema>;

const FETCH_MS = 15_000;
const RENEW_AHEAD_MS = 60_000;
/** For a token that does not say how long it lasts. */
const ASSUMED_SECONDS = 300;
const MAX_TOKENS = 10_000;
const ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token";

interface Held {
  fetching: Promise<string>;
  token?: string;
  renewAt: number;
}

const formEncoded = (text: string) => new URLSearchParams({ text }).toString().slice("text=".length);

/** One source's access tokens. They are kept only here, in memory. */
export class Tokens {
  private readonly held = new Map<string, Held>();
  private sendsSecretInBody = false;

  constructor(
    private readonly source: string,
    private readonly config: OAuthConfig,
    private readonly logger: Logger,
  ) {}

  get isShared(): boolean {
    return this.config.grant !== "token_exchange";
  }

  /** The same for callers who may share a token. Refuses one who has none to trade. */
  keyFor({ token }: Caller): string {
    if (this.isShared) return "";
    if (!token) throw lacksCredentials(this.source);
    return createHash("sha256").update(token).digest("base64");
  }

  /** However many calls wait, the endpoint is asked once. */
  get(caller: Caller): Promise<string> {
    const { held } = this;
    const key = this.keyFor(caller);
    if ((held.get(key)?.renewAt ?? Infinity) <= Date.now()) held.delete(key);
    for (const [other, { renewAt }] of held) {
      if (held.size < MAX_TOKENS && renewAt > Date.now()) break;
      held.delete(other);
    }
    return memo(held, key, () => {
      const asked = Date.now();
      const entry: Held = {
        renewAt: Infinity,
        fetching: this.fetch(caller).then(
          ({ token, lifeMs }) =>
            Object.assign(entry, { token, renewAt: asked + lifeMs - Math.min(RENEW_AHEAD_MS, lifeMs / 2) }).token,
          (error: unknown) => {
            entry.renewAt = 0;
            throw error;
          },
        ),
      };
      return entry;
    }).fetching;
  }

  /** For a token that the backend has refused. */
  forget(caller: Caller, token: string): void {
    const key = this.keyFor(caller);
    if (this.held.get(key)?.token === token) this.held.delete(key);
  }

  private async fetch(caller: Caller): Promise<{ token: string; lifeMs: number }> {
    let outcome: { status: number; reply: Fields };
    try {
      outcome = await this.ask(caller, this.sendsSecretInBody);
      // A server must take the secret in a header, but some take it only in the body.
      if (outcome.reply.error === "invalid_client" && this.config.clientSecret && !this.sendsSecretInBody) {
        outcome = await this.ask(caller, true);
        this.sendsSecretInBody = outcome.status === 200;
      }
    } catch (error) {
      throw this.failure(`the token endpoint cannot be reached: ${causeOf(error)}`);
    }
    const { access_token: token, expires_in: seconds, error } = outcome.reply;
    if (outcome.status === 200 && typeof token === "string" && token && isHeaderValue(token))
      return { token, lifeMs: (Number(seconds) > 0 ? Number(seconds) : ASSUMED_SECONDS) * 1000 };
    // Its description could quote a token, so only its code is repeated.
    const code = /^[a-z_]{1,40}$/.test(String(error)) && error ? ` (${error})` : "";
    const failure = this.failure(`the token endpoint answered ${outcome.status}${code}, with no token`);
    const isCallers = !this.isShared && [400, 403].includes(outcome.status) && error !== "invalid_client";
    throw isCallers
      ? new CallError("forbidden", `The sign-in to ${quote(this.source)} was refused for this caller${code}.`)
      : failure;
  }

  private failure(cause: string): CallError {
    this.logger.warn({ source: this.source, error: cause }, "a source's token cannot be had");
    return Object.assign(
      new CallError(
        "unavailable",
        `Tidelock cannot sign in to ${quote(this.source)}, so nothing was sent. The server's log has the reason.`,
      ),
      { cause },
    );
  }

  private async ask({ token }: Caller, isSecretInBody: boolean) {
    const { tokenUrl, clientId, clientSecret, scope, audience } = this.config;
    const usesHeader = clientSecret !== undefined && !isSecretInBody;
    const exchange = {
      grant_type: "urn:ietf:params:oauth:grant-type:token-exchange",
      subject_token: token,
      subject_token_type: ACCESS_TOKEN,
      requested_token_type: ACCESS_TOKEN,
    };
    const fields = {
      ...(this.isShared ? { grant_type: "client_credentials" } : exchange),
      ...(!usesHeader && { client_id: clientId, client_secret: clientSecret }),
      scope: [scope ?? []].flat().join(" "),
      audience,
    };
    const basic = Buffer.from(`${formEncoded(clientId)}:${formEncoded(clientSecret ?? "")}`).toString("base64");
    const response = await fetchWithProxy(tokenUrl, {
      method: "POST",
      headers: { accept: "application/json", ...(usesHeader && { authorization: `Basic ${basic}` }) },
      body: new URLSearchParams(
        Object.entries(fields).flatMap(([name, value]): [string, string][] => (value ? [[name, value]] : [])),
      ),
      redirect: "manual",
      signal: AbortSignal.timeout(FETCH_MS),
    });
    const reply: unknown = await response.json().catch(() => undefined);
    return { status: response.status, reply: isRecord(reply) ? reply : {} };
  }
}
