import { createRemoteJWKSet, jwtVerify } from "jose";
import { serveNode } from "./processes.js";
import { toolSessions } from "./tool-server.js";

/** An MCP server that takes only tokens which the issuer made for it. It refuses the tokens and users in `revoked`. */
export async function startHostedServer(issuer) {
  const [serve, keys] = [toolSessions(), createRemoteJWKSet(new URL(`${issuer.url}/jwks`))];
  const [tokens, revoked] = [new Set(), new Set()];
  const origin = await serveNode(async (request, response) => {
    if (request.url.startsWith("/.well-known/oauth-protected-resource"))
      return response
        .writeHead(200, { "content-type": "application/json" })
        .end(JSON.stringify({ resource: url, authorization_servers: [issuer.url], scopes_supported: ["tidelock"] }));
    const token = request.headers.authorization?.slice("Bearer ".length) ?? "";
    const verified = await jwtVerify(token, keys, { audience: url }).catch(() => undefined);
    const challenge = `Bearer resource_metadata="${origin}/.well-known/oauth-protected-resource/mcp"`;
    if (!verified || revoked.has(token) || revoked.has(verified.payload.sub))
      return response.writeHead(401, { "www-authenticate": challenge }).end();
    tokens.add(token);
    return serve(Object.assign(request, { auth: { user: verified.payload.sub, token } }), response);
  });
  const url = `${origin}/mcp`;
  return { url, tokens, revoked };
}

/** Follows redirects as a browser does, keeping cookies in `jar`. It stops before a URL for which `stop` is true. */
export async function browse(start, { jar = new Map(), account, stop } = {}) {
  for (let url = new URL(start); !stop?.(url); ) {
    if (account && url.pathname.startsWith("/interaction/")) url.searchParams.set("account", account);
    const cookies = jar.get(url.host) ?? jar.set(url.host, new Map()).get(url.host);
    const response = await fetch(url, { redirect: "manual", headers: { cookie: [...cookies.values()].join("; ") } });
    for (const cookie of response.headers.getSetCookie()) cookies.set(cookie.split("=")[0], cookie.split(";")[0]);
    if (!response.headers.has("location")) return { url, status: response.status, text: await response.text() };
    url = new URL(response.headers.get("location"), url);
    if (stop?.(url)) return { url };
  }
}
