// The console: a local web page for the operator, served on loopback behind a random token.

import { randomBytes } from "node:crypto";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { getRequestListener } from "@hono/node-server";
import { Hono } from "hono";
import { bodyLimit } from "hono/body-limit";
import type { Core } from "../app/core.js";
import { jsonIn } from "../app/typed-json.js";
import { CallError, ConfigError, internalError } from "../base/errors.js";
import { stringifyJson } from "../base/json.js";
import { listenOn } from "../server/address.js";
import { download } from "../server/download.js";
import { type Api, type ConsoleDefaults, createApi } from "./api.js";
import { contentPolicy, guard } from "./guard.js";

const ASSETS = { "main.js": "text/javascript", "main.css": "text/css" };
const ICON = encodeURIComponent(
  '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 8 8"><rect width="8" height="8" rx="2" fill="#0b7285"/></svg>',
);

const shell = (token: string, nonce: string) => `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Tidelock console</title>
<link rel="icon" href="data:image/svg+xml,${ICON}">
<link rel="stylesheet" nonce="${nonce}" href="/main.css?token=${token}">
<script type="module" nonce="${nonce}" src="/main.js?token=${token}"></script>
<body><noscript>The console needs JavaScript.</noscript></body>
</html>`;

function routes(core: Core, api: Api, token: string): Hono {
  const app = new Hono().use(guard(token));
  app.get("/files/:token/:name", ({ req }) => download(core.files, req.param("token"), req.raw.method));
  app.get("/", (context) => {
    const nonce = randomBytes(18).toString("base64url");
    return context.html(shell(token, nonce), 200, { "content-security-policy": contentPolicy(nonce) });
  });
  for (const [file, type] of Object.entries(ASSETS))
    app.get(`/${file}`, async (context) => {
      const content = await readFile(new URL(`page/${file}`, import.meta.url), "utf8");
      return context.body(content, 200, { "content-type": `${type}; charset=utf-8` });
    });
  // A script and its arguments may each be six times as long in JSON.
  const maxSize = 12 * core.settings.limits.scriptBytes + 2 ** 20;
  app.use(
    bodyLimit({ maxSize, onError: (context) => context.text(`The request is larger than ${maxSize} bytes.`, 413) }),
  );
  for (const [name, { answer }] of Object.entries(api))
    app.post(`/api/${name}`, async (context) => {
      const value = await answer(jsonIn("The request", await context.req.text()), context.req.raw.signal);
      return context.body(stringifyJson(value), 200, { "content-type": "application/json" });
    });
  return app.onError((error, context) =>
    error instanceof CallError || error instanceof ConfigError
      ? context.text(error.message, 400)
      : context.text(internalError(core.listeners.logger, error, { route: context.req.path }).message, 500),
  );
}

/** Serves the console on loopback. Whoever has the URL can act as any caller. */
export async function openConsole(
  core: Core,
  port: number,
  offer: ConsoleDefaults,
): Promise<{ url: string; close(): void }> {
  const token = randomBytes(32).toString("base64url");
  const { fetch } = routes(core, createApi(core, offer), token);
  const server = createServer(getRequestListener(fetch, { overrideGlobalObjects: false }));
  const origin = await listenOn(server, "127.0.0.1", port);
  return { url: `${origin}/?token=${token}`, close: () => server.close().closeAllConnections() };
}
