// The `authorization_code` grant: each caller signs in to the backend, and their tokens are kept in the vault.

import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { settledWithin } from "../../base/concurrency.js";
import { CallError } from "../../base/errors.js";
import type { Logger } from "../../base/logger.js";
import { memo } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import type { Accounts } from "../../catalog/accounts.js";
import type { Caller } from "../../catalog/caller.js";
import {
  type Authorization,
  authorizationFor,
  exchangeCode,
  type Grant,
  GrantRefusal,
  REQUEST_MS,
  type Registration,
  renewalTime,
  requestGrant,
  revoke,
  unavailable,
} from "./client.js";
import { type OAuthConfig, scopeOf } from "./config.js";
import type { Endpoints } from "./discovery.js";
import type { Tokens } from "./tokens.js";
import type { Vault } from "./vault.js";

/** What the sources that keep callers apart share. */
export interface PerCallerSupport {
  vault(): Promise<Vault>;
  /** A key for the caller. Under `auth` it refuses one with no id, who cannot be told from others. */
  ownerOf(source: string, caller: Caller): string;
  /** The page at which a caller signs in, if this server has one. */
  urlFor(source: string): string | undefined;
}

interface Target {
  registration: Registration;
  resource?: string;
}

/** These two are stored, so their keys are part of the store's format. */
interface Account extends Target {
  /** New with each sign-in. */
  id: string;
  token: string;
  refreshToken?: string;
  /** Absent for a token that is used until the backend refuses it. */
  renewAt?: number;
  expiresAt?: number;
  /** One process is renewing it, and the others wait until then. */
  leaseUntil?: number;
}

interface PendingSignIn extends Target {
  authorization: Authorization;
  expiresAt: number;
}

const SIGN_IN_MS = 600_000;
/** A server may forget a client that registered itself, so new sign-ins use a recent one. */
const REGISTRATION_MS = 86_400_000;
const LEASE_MS = 2 * REQUEST_MS + 5000;
const POLL_MS = 100;
const STORE_RETRIES = 5;
const TRANSIENT_CODES = ["temporarily_unavailable", "server_error"];

const isDue = ({ renewAt = Infinity }: Account) => renewAt <= Date.now();

const tokensOf = ({ token, refreshToken, lifeMs }: Grant, askedAt: number, earlier?: Account) => ({
  token,
  refreshToken: refreshToken ?? earlier?.refreshToken,
  renewAt: lifeMs && renewalTime(askedAt, lifeMs),
  expiresAt: lifeMs && askedAt + lifeMs,
});

export class CallerAccounts implements Tokens, Accounts {
  readonly isShared = false;
  private readonly renewals = new Map<string, Promise<Account>>();

  /** `location` is the backend's. A token is never sent to another, whatever the source is called. */
  constructor(
    private readonly source: string,
    private readonly config: OAuthConfig,
    private readonly location: () => Promise<string>,
    private readonly discover: () => Promise<Endpoints>,
    private readonly support: PerCallerSupport,
    private readonly logger: Logger,
  ) {}

  keyFor = (caller: Caller): string => this.support.ownerOf(this.source, caller);

  async get(caller: Caller): Promise<string> {
    const account = await this.account(caller);
    if (!isDue(account)) return account.token;
    const owner = this.keyFor(caller);
    return (await memo(this.renewals, owner, () => this.renew(caller).finally(() => this.renewals.delete(owner))))
      .token;
  }

  /** Tells one sign-in of this caller's from the next. */
  async idOf(caller: Caller): Promise<string> {
    return (await this.account(caller)).id;
  }

  async assertSignedIn(caller: Caller): Promise<void> {
    await this.account(caller);
  }

  async forget(caller: Caller, token: string, wasRenewed?: boolean): Promise<void> {
    await this.change(caller, (account) =>
      account?.token === token ? { ...account, renewAt: 0, expiresAt: 0 } : account,
    );
    if (wasRenewed) throw this.signInRequired();
    await this.get(caller);
  }

  async begin(caller: Caller, redirectUri: string): Promise<string> {
    const { config } = this;
    const found = await this.discover();
    const {
      tokenUrl = found.tokenUrl,
      authorizeUrl = found.authorizeUrl,
      resource = found.resource,
      audience,
    } = config;
    if (!tokenUrl || !authorizeUrl)
      throw new Error("it does not say where to sign in. Set oauth.authorizeUrl and tokenUrl");
    const client = await this.clientFor(found, redirectUri);
    const registration = { issuer: found.issuer, revokeUrl: found.revokeUrl, tokenUrl, authorizeUrl, ...client };
    const scopes = new Set((scopeOf(config) ?? found.scope)?.split(" "));
    if (found.hasOfflineScope) scopes.add("offline_access");
    // OpenID Connect grants that scope only with this prompt.
    const prompt = scopes.has("offline_access") ? "consent" : undefined;
    const parameters = { scope: [...scopes].join(" "), resource, audience, prompt };
    const { url, authorization } = await authorizationFor(registration, redirectUri, parameters);
    const pending: PendingSignIn = { registration, resource, authorization, expiresAt: Date.now() + SIGN_IN_MS };
    await (await this.support.vault()).update(await this.nameOf("sign-in", this.keyFor(caller)), () => pending);
    return url;
  }

  async finish(caller: Caller, query: URLSearchParams): Promise<void> {
    const isAnswered = (pending?: PendingSignIn) => pending?.authorization.state === query.get("state");
    const vault = await this.support.vault();
    const pending = await vault.update<PendingSignIn>(await this.nameOf("sign-in", this.keyFor(caller)), (current) =>
      isAnswered(current) ? undefined : current,
    );
    if (!pending || !isAnswered(pending) || pending.expiresAt < Date.now())
      throw new Error("this sign-in was not begun by this person, or has expired");
    if (query.has("error")) throw new Error(`the authorization server answered ${quote(String(query.get("error")))}`);
    const [{ registration, resource, authorization }, askedAt] = [pending, Date.now()];
    const grant = await exchangeCode(registration, authorization, query, { resource });
    await this.change(caller, () => ({ id: randomUUID(), registration, resource, ...tokensOf(grant, askedAt) }));
  }

  async signOut(caller: Caller): Promise<boolean> {
    const account = await this.change(caller, () => undefined);
    // They are forgotten either way.
    if (account) await revoke(account.registration, account.refreshToken ?? account.token).catch(() => {});
    return !!account;
  }

  async finishRenewals(): Promise<void> {
    await settledWithin(LEASE_MS, Promise.allSettled(this.renewals.values()));
  }

  private async clientFor({ issuer, register }: Endpoints, redirectUri: string) {
    const { clientId, clientSecret } = this.config;
    if (clientId) return { clientId, clientSecret };
    if (!register)
      throw new Error("Tidelock cannot register itself there. Register it by hand, and set oauth.clientId");
    type Registered = Awaited<ReturnType<typeof register>> & { issuer?: string; redirectUri: string; at: number };
    const [vault, name] = [await this.support.vault(), await this.nameOf("client")];
    const known = await vault.read<Registered>(name);
    const isUsable =
      known?.redirectUri === redirectUri && known.issuer === issuer && Date.now() - known.at < REGISTRATION_MS;
    const client =
      known && isUsable ? known : { ...(await register(redirectUri)), issuer, redirectUri, at: Date.now() };
    if (client !== known) await vault.update(name, () => client);
    return {
      clientId: client.clientId,
      clientSecret: client.clientSecret,
      sendsSecretInBody: client.sendsSecretInBody,
    };
  }

  /** A refresh token may work only once, so a lease makes one process renew it. No script's end interrupts that. */
  private async renew(caller: Caller): Promise<Account> {
    const isFree = (account?: Account) => !!account && isDue(account) && (account.leaseUntil ?? 0) < Date.now();
    for (const end = Date.now() + 2 * LEASE_MS; Date.now() < end; await sleep(POLL_MS)) {
      let hasLease = false;
      const account = await this.change(caller, (current) => {
        hasLease = isFree(current);
        return current && hasLease ? { ...current, leaseUntil: Date.now() + LEASE_MS } : current;
      });
      if (!account) throw this.signInRequired();
      if (!isDue(account)) return account;
      if (hasLease) return this.refresh(caller, account);
    }
    throw unavailable(this.source, this.logger, "other processes kept renewing the token");
  }

  private async refresh(caller: Caller, account: Account): Promise<Account> {
    const { registration, resource, refreshToken, expiresAt = 0 } = account;
    const askedAt = Date.now();
    // The old refresh token may be spent, so a failure to store the new one is retried.
    const settle = (next: Account | undefined, retries = STORE_RETRIES): Promise<unknown> =>
      this.change(caller, (current) =>
        current?.id === account.id ? next && { ...next, leaseUntil: undefined } : current,
      ).catch((error: unknown) =>
        retries ? sleep(1000).then(() => settle(next, retries - 1)) : Promise.reject(error),
      );
    let renewed: Account | undefined = expiresAt > askedAt ? { ...account, renewAt: expiresAt } : undefined;
    try {
      const hasAdopted = await this.adoptSecret(registration);
      if (!hasAdopted) renewed = undefined;
      else if (refreshToken) {
        const grant = await requestGrant(registration, "refresh_token", { refresh_token: refreshToken, resource });
        renewed = { ...account, ...tokensOf(grant, askedAt, account) };
      }
    } catch (error) {
      const { code = "", status = 500 } = error instanceof GrantRefusal ? error : {};
      const isOurFault = code === "invalid_client" && !!this.config.clientId;
      if (code !== "invalid_grant") {
        // Only that code surely means a revoked token, so after any other the account is kept for another try.
        const failure = unavailable(this.source, this.logger, error);
        await settle(renewed ?? account);
        if (renewed) return renewed;
        throw status >= 429 || isOurFault || TRANSIENT_CODES.includes(code) ? failure : this.signInRequired();
      }
      renewed = undefined;
    }
    await settle(renewed);
    if (!renewed) throw this.signInRequired();
    return renewed;
  }

  /**
   * The operator may have changed the secret since the sign-in. It is stored even if the renewal fails, since a sign-out
   * needs it too. Gives false if the token endpoint has been replaced: the old one must not get the new secret.
   */
  private async adoptSecret(registration: Registration): Promise<boolean> {
    const { clientId, clientSecret, tokenUrl } = this.config;
    if (registration.clientId !== clientId || registration.clientSecret === clientSecret) return true;
    if ((tokenUrl ?? (await this.discover()).tokenUrl) !== registration.tokenUrl) return false;
    registration.clientSecret = clientSecret;
    return true;
  }

  private async account(caller: Caller): Promise<Account> {
    const account = await (await this.support.vault()).read<Account>(await this.nameOf("account", this.keyFor(caller)));
    if (!account) throw this.signInRequired();
    return account;
  }

  private async change(caller: Caller, change: (account: Account | undefined) => Account | undefined) {
    return (await this.support.vault()).update(await this.nameOf("account", this.keyFor(caller)), change);
  }

  /** Tokens and the client's secret go only where they were made for, so a change of these settings is a sign-out. */
  private async nameOf(...parts: string[]): Promise<unknown[]> {
    const { clientId, tokenUrl, authorizeUrl, resource } = this.config;
    return [this.source, await this.location(), clientId, tokenUrl, authorizeUrl, resource, ...parts];
  }

  private signInRequired(): CallError {
    const url = this.support.urlFor(this.source);
    const how = url ? `open ${url}` : `run \`tidelock login ${this.source}\` in a terminal`;
    const message = `The user is not signed in to ${quote(this.source)}. Ask them to ${how}, and then try again.`;
    return new CallError("sign_in_required", message, url ? { url } : {});
  }
}
