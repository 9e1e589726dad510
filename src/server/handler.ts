// The HTTP server's routes, as a fetch handler.

import { setTimeout as sleep } from "node:timers/promises";
import { type AuthInfo, createMcpHandler, isLegacyRequest } from "@modelcontextprotocol/server";
import { type Context, Hono, type MiddlewareHandler } from "hono";
import { cors } from "hono/cors";
import type { Settings } from "../app/config.js";
import type { App, Core } from "../app/core.js";
import { coreOf } from "../app/core.js";
import { ConfigError, internalError } from "../base/errors.js";
import { isRecord } from "../base/json.js";
import { once } from "../base/memo.js";
import { quote } from "../base/suggest.js";
import { type Caller, type Identity, ownerOf } from "../catalog/caller.js";
import type { SdkContext } from "../tools/exchange.js";
import { OpenCalls } from "../tools/open-calls.js";
import { hostnameOf, LOOPBACK_NAMES } from "./address.js";
import { download } from "./download.js";
import { createMcpServer } from "./mcp-server.js";
import { createMetrics } from "./metrics.js";
import { RateLimiter } from "./rate-limit.js";
import { refusal } from "./responses.js";
import { McpSessions } from "./sessions.js";
import { METADATA_PATH, SignIn } from "./sign-in.js";

/** Answers `/mcp`, `/files`, `/healthz`, `/readyz`, `/metrics` and the OAuth metadata. Call it, or hand its `fetch` to a server. */
export interface HttpHandler {
  (request: Request): Promise<Response>;
  fetch(request: Request): Promise<Response>;
  /** Refuses new requests, lets running scripts finish or cancels them, and ends the sessions, within `http.drainMs`. The app stays open. */
  close(): Promise<void>;
}

/** The options of `createHttpHandler`. */
export interface HttpHandlerOptions {
  /** Where MCP is served, as the handler's requests name it. Default: `/mcp`. */
  path?: string;
  /** False leaves out `/metrics`, which needs no sign-in. */
  metrics?: boolean;
}

/** The last part of `drainMs` is for cancelled scripts to roll back and answer, and for connections to close. */
const MAX_CLOSING_MS = 3000;
const ROLLING_BACK_MS = 1500;

/** Against DNS rebinding and cross-site requests. Forwarded headers are never read: any client can send them. */
function guardAddress({ publicUrl, allowedHosts, allowedOrigins }: Settings["http"]): MiddlewareHandler {
  const hosts = new Set(
    [...LOOPBACK_NAMES, ...allowedHosts.map(hostnameOf), publicUrl && new URL(publicUrl).hostname].filter(Boolean),
  );
  const publicOrigin = publicUrl && new URL(publicUrl).origin;
  const origins = allowedOrigins.map((origin) => new URL(origin).origin);
  const share = cors({
    origin: origins,
    exposeHeaders: ["mcp-session-id", "www-authenticate", "retry-after"],
    maxAge: 600,
  });
  return async (context, next) => {
    const host = context.req.header("host") ?? new URL(context.req.url).host;
    const origin = context.req.header("origin");
    if (!hosts.has(hostnameOf(host)))
      return refusal(403, "This Host is not allowed. The operator can add it to http.allowedHosts.");
    const isOwn =
      origin === undefined || origin === publicOrigin || (URL.canParse(origin) && new URL(origin).host === host);
    if (isOwn) return next();
    return origins.includes(origin)
      ? share(context, next)
      : refusal(403, "This Origin is not allowed. The operator can add it to http.allowedOrigins.");
  };
}

/**
 * Returns undefined for a body that is too large. One with a Content-Length is read whole, which is faster than a
 * stream.
 */
async function readBody(request: Request, maxBytes: number): Promise<Buffer | undefined> {
  const stated = Number(request.headers.get("content-length") ?? Number.NaN);
  if (stated > maxBytes) return undefined;
  const isPlain = stated >= 0 && !request.headers.has("content-encoding") && !request.headers.has("transfer-encoding");
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of isPlain ? [new Uint8Array(await request.arrayBuffer())] : (request.body ?? [])) {
    size += chunk.length;
    if (size > maxBytes) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

async function readJson(request: Request, maxBytes: number): Promise<unknown> {
  const body = await readBody(request, maxBytes);
  if (!body) return refusal(413, `The request is larger than ${maxBytes} bytes.`);
  try {
    return JSON.parse(body.toString());
  } catch {
    return refusal(400, "The request is not valid JSON.", {}, -32700);
  }
}

/** Whether it is a cancellation or the answer to a question. Refusing one would leave a script running or waiting. */
const endsWork = (message: unknown) =>
  isRecord(message) && (message.method === "notifications/cancelled" || (!("method" in message) && "id" in message));

/** `local` is the caller of every request when the configuration has no `auth`. */
export function buildHandler(
  core: Core,
  local: Caller,
  extraHosts: string[] = [],
  options: HttpHandlerOptions = {},
): HttpHandler {
  const { path = "/mcp" } = options;
  if (!/^(\/[\w.~-]+)+$|^\/$/.test(path))
    throw new ConfigError(`path: ${quote(path)} must be a plain path, such as /api/agent/mcp.`);
  const { app } = core;
  const { auth, http, limits } = core.settings;
  const { logger } = core.listeners;
  const signIn = new SignIn(core, local, path);
  const calls = new OpenCalls();
  const fileAccess = ({ http }: SdkContext) => ({
    baseUrl: String((http?.authInfo as AuthInfo | undefined)?.extra?.filesUrl),
  });
  const createServer = () =>
    createMcpServer(app.name, core, ({ authInfo }) => authInfo?.extra?.caller as Identity | undefined, {
      calls,
      fileAccess,
    });
  const stateless = createMcpHandler(createServer, { legacy: "stateless" });
  const sessions = new McpSessions(http, createServer);
  const limiter = new RateLimiter(limits.requestsPerMinute);
  const metrics = createMetrics(core, () => sessions.size);
  let draining = false;

  async function serveMcp(request: Request): Promise<Response> {
    if (draining) return refusal(503, "The server is shutting down. Retry in 1 second.", { "retry-after": "1" });
    const caller = await signIn.callerOf(request);
    if (caller instanceof Response) return caller;
    const owner = ownerOf(caller);
    if (auth?.browser && !core.runService.pageUrl) {
      const url = new URL("approvals", request.url).href;
      core.runService.pageUrl = url;
      logger.warn({ url }, "Links to the approvals page use the address of the first request. Set http.publicUrl");
    }
    const parsedBody = request.method === "POST" ? await readJson(request, http.bodyBytes) : undefined;
    // The messages of a batch each count, or one request could hold a thousand.
    const messages = Array.isArray(parsedBody) && parsedBody.length ? parsedBody : [parsedBody];
    for (const message of messages) {
      const wait = messages.length === 1 && endsWork(message) ? 0 : limiter.take(owner);
      if (wait) return refusal(429, `Too many requests. Retry in ${wait} s.`, { "retry-after": String(wait) });
    }
    if (parsedBody instanceof Response) return parsedBody;
    const filesUrl = new URL("files", http.publicUrl ?? request.url).href;
    const authInfo: AuthInfo = { token: "", clientId: owner, scopes: [], extra: { caller, filesUrl } };
    const needsSession = http.sessions && (await isLegacyRequest(request, parsedBody));
    return needsSession
      ? sessions.handle(request, owner, { authInfo, parsedBody })
      : stateless.fetch(request, { authInfo, parsedBody });
  }

  const describeResource = ({ req }: Context) => signIn.metadata(req.raw);
  const routes = new Hono();
  // Before the Host check, since probes and scrapers address a replica by its IP.
  routes.get("/healthz", (context) => context.json({ status: draining ? "draining" : "ok" }, draining ? 503 : 200));
  routes.get("/readyz", async (context) => {
    if (draining) return context.json({ status: "draining" }, 503);
    const answers = await Promise.all(core.monitors.map((monitor) => monitor.probe()));
    return answers.includes(false) ? context.json({ status: "unavailable" }, 503) : context.json({ status: "ok" });
  });
  if (options.metrics !== false)
    routes.get("/metrics", async (context) =>
      context.text(await metrics.registry.metrics(), 200, { "content-type": metrics.registry.contentType }),
    );
  routes.use(guardAddress({ ...http, allowedHosts: [...http.allowedHosts, ...extraHosts] }));
  if (auth) routes.get(METADATA_PATH, describeResource).get(`${METADATA_PATH}/*`, describeResource);
  routes.all(path, async ({ req }) => {
    const response = await serveMcp(req.raw);
    metrics.requests.inc({ status: response.status });
    return response;
  });
  const base = path.replace(/[^/]*$/, "");
  routes.get(`${base}files/:token/:name`, ({ req }) => download(core.files, req.param("token") ?? "", req.raw.method));
  if (auth?.browser) {
    const pages = once(async () => (await import("./browser/routes.js")).browserRoutes(core, path));
    routes.on("ALL", [`${base}approvals/*`, `${base}connect/*`], async ({ req }) => (await pages()).fetch(req.raw));
  }
  routes.notFound(() => refusal(404, `Not found. MCP is served at ${path}.`));
  routes.onError((error) => refusal(500, internalError(logger, error, {}).message));

  async function idleWithin(ms: number): Promise<void> {
    const deadline = Date.now() + ms;
    // Wait until it is idle twice in a row, so that the last answers have been written.
    for (let idle = 0; idle < 2 && Date.now() < deadline; idle = calls.size ? 0 : idle + 1) await sleep(25);
  }

  const fetch = async (request: Request) => routes.fetch(request);
  const close = once(async () => {
    draining = true;
    calls.stopAsking();
    await idleWithin(http.drainMs - Math.min(MAX_CLOSING_MS, http.drainMs / 4));
    calls.stop();
    await idleWithin(ROLLING_BACK_MS);
    await Promise.all([sessions.close(), stateless.close()]);
  });
  return Object.assign((request: Request) => fetch(request), { fetch, close });
}

/**
 * Creates a `fetch` handler that serves the app over MCP's Streamable HTTP. Without `auth` in the configuration every
 * request is the same anonymous caller, so keep that on loopback.
 */
export const createHttpHandler = (app: App, options?: HttpHandlerOptions): HttpHandler =>
  buildHandler(coreOf(app), {}, [], options);
