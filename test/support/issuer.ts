import { once } from "node:events";
import { createServer } from "node:http";
import { decodeJwt, exportJWK, generateKeyPair } from "jose";
import Provider from "oidc-provider";
import { atEnd } from "./apps.js";

export const EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange";
export const CLIENT = { clientId: "tidelock", clientSecret: "s3cret: with+signs%" };

const SIGN_IN_FORM = '<!doctype html><form><input name="account" aria-label="Account"><button>Sign in</button></form>';

/**
 * A real authorization server. Whoever comes to sign in agrees to what is asked. They are `ann`, unless there are
 * `accounts`, each with its claims: then a form asks who they are, and the client `browser` has these `redirectUris`.
 */
export async function startIssuer({ seconds = 600, accounts, redirectUris, host = "127.0.0.1" } = {}) {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  atEnd(() => server.close().closeAllConnections());
  const url = `http://${host}:${server.address().port}`;
  const { privateKey } = await generateKeyPair("RS256", { extractable: true });
  const provider = new Provider(url, {
    jwks: { keys: [await exportJWK(privateKey)] },
    cookies: { keys: ["for tests"] },
    scopes: ["openid", "offline_access", "tidelock", "crm"],
    claims: { profile: ["name", "role", "tenant"], email: ["email"] },
    clients: [
      {
        client_id: CLIENT.clientId,
        client_secret: CLIENT.clientSecret,
        grant_types: ["client_credentials", EXCHANGE],
        redirect_uris: [],
        response_types: [],
      },
      ...(redirectUris
        ? [
            {
              client_id: "browser",
              client_secret: CLIENT.clientSecret,
              redirect_uris: redirectUris,
              grant_types: ["authorization_code", "refresh_token"],
            },
          ]
        : []),
    ],
    ttl: {
      ClientCredentials: seconds,
      AccessToken: seconds,
      IdToken: seconds,
      Interaction: 60,
      Session: 3600,
      Grant: 3600,
      RefreshToken: 3600,
    },
    findAccount: (_context, accountId) => ({ accountId, claims: () => ({ sub: accountId, ...accounts?.[accountId] }) }),
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      registration: { enabled: true },
      resourceIndicators: {
        enabled: true,
        useGrantedResource: () => true,
        getResourceServerInfo: (_context, audience) => ({ scope: "tidelock", audience, accessTokenFormat: "jwt" }),
      },
    },
  });
  const grants = [];
  provider.on("grant.success", ({ oidc }) => grants.push(oidc.params));
  provider.registerGrantType(
    EXCHANGE,
    async (context, next) => {
      const { client, params } = context.oidc;
      const token = new provider.AccessToken({ accountId: decodeJwt(params.subject_token).sub, client, gty: EXCHANGE });
      context.body = { access_token: await token.save(), token_type: "Bearer", expires_in: seconds };
      await next();
    },
    ["subject_token", "subject_token_type", "audience"],
  );
  const serve = provider.callback();
  server.on("request", async (request, response) => {
    if (request.url.startsWith("/.well-known/oauth-authorization-server"))
      request.url = "/.well-known/openid-configuration";
    if (!request.url.startsWith("/interaction/")) return serve(request, response);
    const { params } = await provider.interactionDetails(request, response);
    const accountId = accounts ? new URL(request.url, url).searchParams.get("account") : "ann";
    if (!accountId) return response.writeHead(200, { "content-type": "text/html" }).end(SIGN_IN_FORM);
    const grant = new provider.Grant({ accountId, clientId: params.client_id });
    if (params.scope) grant.addOIDCScope(params.scope);
    if (params.scope && params.resource) grant.addResourceScope(params.resource, params.scope);
    await provider.interactionFinished(request, response, {
      login: { accountId },
      consent: { grantId: await grant.save() },
    });
  });
  /** Whose token this is, or undefined if it is not valid. */
  const holderOf = async (token) =>
    (await provider.AccessToken.find(token))?.accountId ?? (await provider.ClientCredentials.find(token))?.clientId;
  return { url, grants, holderOf, provider };
}
