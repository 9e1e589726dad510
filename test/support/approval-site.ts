// A server with approvers and the approvals page, behind a real OpenID Connect provider.

import { once } from "node:events";
import { createServer } from "node:http";
import { getRequestListener } from "@hono/node-server";
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { SignJWT } from "jose";
import { createHttpHandler } from "tidelock/mcp";
import { z } from "zod";
import { action, atEnd, startApp } from "./apps.js";
import { createDatabase } from "./databases.js";
import { CLIENT, startIssuer } from "./issuer.js";

export const ACCOUNTS = {
  ann: { name: "Ann", role: "manager", tenant: "a" },
  max: { name: "Max", role: "manager", tenant: "a" },
  cy: { name: "Cy", role: "clerk", tenant: "a" },
  eve: { name: "Eve", role: "manager", tenant: "b" },
};
export const callerOf = (id) => ({ actor: { id, ...ACCOUNTS[id] }, tenant: ACCOUNTS[id].tenant });
const TOKEN_SECRET = "a secret for the tokens of these tests";

/** `sources` are added to the site's own. They may be a function of its origin. */
export async function startSite({ auth, runs, sources, log } = {}) {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  atEnd(() => server.close().closeAllConnections());
  const origin = `http://localhost:${server.address().port}`;
  const issuer = await startIssuer({ accounts: ACCOUNTS, redirectUris: [`${origin}/approvals/callback`] });
  const database = await createDatabase(
    "sqlite",
    `CREATE TABLE orders (id AUTO, customer TEXT, total INTEGER, status TEXT);
     INSERT INTO orders WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < 500)
       SELECT i, '<b>bold</b> & Sons', 250, 'paid' FROM s`,
  );
  const config = {
    log,
    sources: {
      ...(typeof sources === "function" ? await sources(origin) : sources),
      db: {
        sql: database.url,
        allow: { read: true, write: true },
        approve: { write: [{ where: { total: { gt: 100 } } }] },
      },
      shop: {
        actions: {
          mail: action(() => true, {
            description: "Mails a customer",
            kind: "call",
            input: z.object({ to: z.string() }),
            approve: true,
          }),
        },
      },
    },
    store: (await createDatabase("sqlite")).url,
    runs: { approvers: [{ when: { role: "manager" } }], ...runs },
    http: { publicUrl: `${origin}/mcp` },
    auth: auth ?? {
      jwt: { secret: TOKEN_SECRET, issuer: issuer.url },
      browser: {
        clientId: "browser",
        clientSecret: CLIENT.clientSecret,
        secret: "a secret for the cookies of these tests",
      },
    },
  };
  const app = await startApp(config);
  let handler = createHttpHandler(app);
  atEnd(() => handler.close());
  server.on(
    "request",
    getRequestListener((...request) => handler.fetch(...request), { overrideGlobalObjects: false }),
  );

  async function restart() {
    await Promise.all([handler.close(), app.close()]);
    handler = createHttpHandler(await startApp(config));
  }

  const tokenOf = (id) =>
    new SignJWT({ sub: id, iss: issuer.url, ...ACCOUNTS[id] })
      .setProtectedHeader({ alg: "HS256" })
      .setExpirationTime("1h")
      .sign(Buffer.from(TOKEN_SECRET));

  /** An agent's MCP client. With `onLink`, it supports URL elicitation. */
  async function connect(id, { onLink, versionNegotiation } = {}) {
    const client = new Client(
      { name: "agent", version: "1" },
      { versionNegotiation, capabilities: onLink && { elicitation: { form: {}, url: {} } } },
    );
    if (onLink) client.setRequestHandler("elicitation/create", ({ params }) => onLink(params));
    const requestInit = { headers: { authorization: `Bearer ${await tokenOf(id)}` } };
    await client.connect(new StreamableHTTPClientTransport(new URL(`${origin}/mcp`), { requestInit }));
    atEnd(() => client.close());
    return async (input) => JSON.parse((await client.callTool({ name: "eval", arguments: input })).content[0].text);
  }

  return { app, config, origin, issuer, database, tokenOf, connect, restart };
}
