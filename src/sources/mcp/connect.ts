// Opens the transport to an MCP server.

import { delimiter, resolve } from "node:path";
import type { Client } from "@modelcontextprotocol/client";
import { withTimeout } from "../../base/concurrency.js";
import { messageOf } from "../../base/errors.js";
import { fetchWithProxy } from "../../base/fetch.js";
import { quote } from "../../base/suggest.js";
import type { Accounts } from "../../catalog/accounts.js";
import type { Caller } from "../../catalog/caller.js";
import type { Credentials } from "../credentials.js";
import type { Tokens } from "../oauth/tokens.js";
import type { McpSourceConfig } from "./config.js";
import { LimitedReadBuffer, limitResponse } from "./reply-limit.js";

const CONNECT_MS = 60_000;

/** How one set of credentials reaches a server. `values` are its headers, or its environment. */
export interface Route {
  source: string;
  server: McpSourceConfig["mcp"];
  values: Record<string, string>;
  credentials: Credentials;
  tokens?: Tokens;
  accounts?: Accounts;
  caller: Caller;
  /** The size limit of one message from the server. */
  maxBytes: number;
  /** Settles once the connections that were evicted for this one have closed. */
  evictedClosed?: Promise<unknown>;
}

const fetchFor =
  ({ tokens, caller, credentials }: Route) =>
  async (url: string | URL, init?: RequestInit): Promise<Response> => {
    if (!tokens) return fetchWithProxy(url, init);
    const send = async (wasRenewed: boolean): Promise<Response> => {
      const [token, headers] = [await tokens.get(caller), new Headers(init?.headers)];
      credentials.hideToken(token);
      headers.set("authorization", `Bearer ${token}`);
      const response = await fetchWithProxy(url, { ...init, headers });
      if (response.status !== 401) return response;
      await tokens.forget(caller, token, wasRenewed);
      // Only its callable knows whether a call may be sent again.
      if (wasRenewed || String(init?.body).includes('"method":"tools/call"')) return response;
      await response.body?.cancel();
      return send(true);
    };
    return send(false);
  };

/** `isFallback` asks for the transport or protocol that is tried second: SSE on HTTP. */
export async function connect(client: Client, route: Route, isFallback: boolean): Promise<void> {
  const { server, values } = route;
  if ("url" in server) {
    const { SSEClientTransport, SseError, StreamableHTTPClientTransport } = await import(
      "@modelcontextprotocol/client"
    );
    const options = {
      requestInit: { headers: values },
      redirectPolicy: "same-origin",
      fetch: async (url: string | URL, init?: RequestInit) =>
        limitResponse(await fetchFor(route)(url, init), init?.body, route.maxBytes),
    } as const;
    const url = new URL(server.url);
    if (!isFallback) return client.connect(new StreamableHTTPClientTransport(url, options), { timeout: CONNECT_MS });
    // Replies come on the one stream, so when that breaks none will. A new stream would be a new session.
    client.onerror = (error) => error instanceof SseError && void client.close();
    return withTimeout(
      CONNECT_MS,
      client.connect(new SSEClientTransport(url, options), { timeout: CONNECT_MS }),
      () => new Error("it opened no session"),
    );
  }
  const { StdioClientTransport } = await import("@modelcontextprotocol/client/stdio");
  const PATH = `${process.env.PATH}${delimiter}${resolve(server.cwd ?? ".", "node_modules/.bin")}`;
  const transport = new StdioClientTransport({
    ...server,
    env: { PATH, ...values },
    stderr: "pipe",
    maxBufferSize: route.maxBytes,
  });
  const { deserializeMessage } = await import("@modelcontextprotocol/client");
  // The field is private. If the SDK renames it, `maxBufferSize` still bounds the memory, and a test fails.
  Object.assign(transport, { _readBuffer: new LimitedReadBuffer(route.maxBytes, deserializeMessage) });
  let lastWords = "";
  transport.stderr?.on("data", (chunk: Buffer) => {
    lastWords = (lastWords + chunk).slice(-300);
  });
  await client.connect(transport, { timeout: CONNECT_MS }).catch((error: unknown) => {
    if ((error as NodeJS.ErrnoException).code === "ENOENT")
      throw new Error(`there is no command ${quote(server.command)}. Install it, or give its full path`);
    throw Object.assign(new Error(`${messageOf(error)} ${lastWords.trim()}`.trim()), {
      code: (error as { code?: unknown }).code,
    });
  });
}
