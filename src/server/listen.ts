// Runs the HTTP handler on a port, and shuts it down gracefully.

import { once } from "node:events";
import { createServer } from "node:http";
import { getRequestListener } from "@hono/node-server";
import type { Core } from "../app/core.js";
import { withTimeout } from "../base/concurrency.js";
import { ConfigError } from "../base/errors.js";
import type { Caller } from "../catalog/caller.js";
import { listenOn, nameInUrl } from "./address.js";
import { buildHandler } from "./handler.js";

const isLoopback = (host: string) => host === "localhost" || host === "::1" || /^127(\.\d{1,3}){3}$/.test(host);
const KEEP_ALIVE_MS = 65_000;
/** A token that lists a person's groups can be far longer than Node's 16 KB. */
const HEADER_BYTES = 65_536;
const LAST_BYTES_MS = 500;

/** Serves until `stopped` settles, then drains. */
export async function serveOnHttp(
  core: Core,
  address: { host: string; port: number },
  local: Caller,
  stopped: Promise<unknown>,
): Promise<void> {
  const { host, port } = address;
  const { settings, listeners } = core;
  if (!settings.auth && !isLoopback(host)) {
    throw new ConfigError(
      `Serving on ${host} needs \`auth\` in the configuration. Without it, anyone who reaches the port could use the data.`,
    );
  }
  const handler = buildHandler(core, local, host === "0.0.0.0" || host === "::" ? [] : [nameInUrl(host)]);
  // Longer than a load balancer's usual 60 s, so that it never reuses a connection that is closing.
  const server = createServer(
    { keepAliveTimeout: KEEP_ALIVE_MS, maxHeaderSize: HEADER_BYTES },
    getRequestListener(handler.fetch, { overrideGlobalObjects: false }),
  );
  const url = `${await listenOn(server, host, port)}/mcp`;
  listeners.logger.info({ url }, `listening on ${url}`);
  await stopped;
  listeners.logger.info({}, "draining");
  await handler.close();
  const closed = once(server.close(), "close");
  await withTimeout(LAST_BYTES_MS, closed, () => new Error("connections are still open")).catch(() =>
    server.closeAllConnections(),
  );
}
