// Signs a person in through the team's OpenID Connect provider.

import type { Context } from "hono";
import { decodeJwt } from "jose";
import * as client from "openid-client";
import type { Settings } from "../../app/config.js";
import type { Fields } from "../../base/json.js";
import type { Identity } from "../../catalog/caller.js";
import { cappedFetch } from "../../sources/oauth/client.js";
import { LOOPBACK_NAMES } from "../address.js";
import type { JwtSettings } from "../claims.js";
import { identityOf } from "../claims.js";
import { EncryptedCookie } from "./cookies.js";

type Auth = NonNullable<Settings["auth"]>;
type ClientSettings = Exclude<Auth["browser"], boolean | undefined>;

const SESSION_SECONDS = 3600;
const SIGN_IN_SECONDS = 600;
const REQUEST_SECONDS = 10;
/** These describe a token and not the person, so the cookie need not hold them. */
const TOKEN_CLAIMS = "nonce at_hash c_hash s_hash aud azp exp iat nbf jti sid auth_time scope scp".split(" ");

/** A sign-in that has begun. */
interface PendingSignIn {
  state: string;
  nonce: string;
  verifier: string;
  /** A path of this server, which the routes give and never a request. */
  returnTo: string;
}

/** Some providers put roles only in the access token. It came straight from the provider, so it needs no check. */
function claimsIn(accessToken: string): Fields {
  try {
    return decodeJwt(accessToken);
  } catch {
    return {};
  }
}

export class OpenIdSignIn {
  private readonly session: EncryptedCookie<Identity>;
  private readonly pending: EncryptedCookie<PendingSignIn>;
  private configuration: Promise<client.Configuration> | undefined;

  constructor(
    private readonly settings: ClientSettings,
    private readonly jwt: JwtSettings,
  ) {
    this.session = new EncryptedCookie("tidelock-session", settings.secret, SESSION_SECONDS);
    this.pending = new EncryptedCookie("tidelock-sign-in", settings.secret, SIGN_IN_SECONDS);
  }

  personOf(context: Context): Promise<Identity | undefined> {
    return this.session.read(context);
  }

  signOut(context: Context): void {
    this.session.clear(context);
  }

  /** Returns the provider's URL to send the browser to. `isAnew` asks who the person is, even if the provider knows. */
  async begin(context: Context, callback: URL, returnTo: string, isAnew: boolean): Promise<string> {
    const configuration = await this.discover();
    const [state, nonce, verifier] = [client.randomState(), client.randomNonce(), client.randomPKCECodeVerifier()];
    await this.pending.write(context, { state, nonce, verifier, returnTo });
    return client.buildAuthorizationUrl(configuration, {
      redirect_uri: callback.href,
      scope: this.settings.scope ?? "openid profile email",
      state,
      nonce,
      code_challenge: await client.calculatePKCECodeChallenge(verifier),
      code_challenge_method: "S256",
      ...(isAnew && { prompt: "login" }),
    }).href;
  }

  /** Takes the provider's answer, starts the session, and returns the path to go on to. */
  async finish(context: Context, callback: URL): Promise<string> {
    const pending = await this.pending.read(context);
    if (!pending) throw new Error("the sign-in was not begun in this browser, or has expired");
    this.pending.clear(context);
    const configuration = await this.discover();
    const answer = Object.assign(new URL(callback), { search: new URL(context.req.url).search });
    const tokens = await client.authorizationCodeGrant(configuration, answer, {
      expectedState: pending.state,
      expectedNonce: pending.nonce,
      pkceCodeVerifier: pending.verifier,
      idTokenExpected: true,
    });
    const { sub = "", ...idClaims } = tokens.claims() ?? {};
    const userInfo = configuration.serverMetadata().userinfo_endpoint
      ? await client.fetchUserInfo(configuration, tokens.access_token, sub).catch(() => ({}))
      : {};
    // A person may be able to edit their profile, so it never overrides a token.
    const claims = { ...userInfo, ...claimsIn(tokens.access_token), ...idClaims, sub };
    const { actor = {}, tenant } = identityOf(claims, this.jwt);
    for (const name of TOKEN_CLAIMS) delete actor[name];
    if (!(await this.session.write(context, { actor, tenant })))
      throw new Error(
        "the person's claims are too large for a cookie. Narrow auth.browser.scope, or list large ones in jwt.contextClaims",
      );
    return pending.returnTo;
  }

  private discover(): Promise<client.Configuration> {
    const { clientId, clientSecret } = this.settings;
    const issuer = new URL(this.jwt.issuer ?? "");
    const options = {
      timeout: REQUEST_SECONDS,
      [client.customFetch]: cappedFetch as client.CustomFetch,
      // Without TLS, anyone on the way could forge the provider's answer.
      execute: LOOPBACK_NAMES.includes(issuer.hostname) ? [client.allowInsecureRequests] : [],
    };
    const authentication: client.ClientAuth = (server, ...request) => {
      // Basic is the standard's default, but some providers take the secret only in the body.
      const takesBasic = server.token_endpoint_auth_methods_supported?.includes("client_secret_basic") ?? true;
      const withSecret = takesBasic ? client.ClientSecretBasic : client.ClientSecretPost;
      return (clientSecret ? withSecret(clientSecret) : client.None())(server, ...request);
    };
    this.configuration ??= client
      .discovery(issuer, clientId, undefined, authentication, options)
      .catch((error: unknown) => {
        this.configuration = undefined;
        throw error;
      });
    return this.configuration;
  }
}
