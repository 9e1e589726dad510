// Opens the transport to an MCP server.

import { delimiter, resolve } from "node:path";
import type { Client } from "@modelcontextprotocol/client";
import { messageOf } from "../../base/errors.js";
import { fetchWithProxy } from "../../base/fetch.js";
import { quote } from "../../base/suggest.js";
import type { Caller } from "../../catalog/caller.js";
import type { Credentials } from "../credentials.js";
import type { Tokens } from "../oauth.js";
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
  caller: Caller;
  /** The size limit of one message from the server. */
  maxBytes: number;
}

const fetchFor =
  ({ tokens, caller, credentials }: Route) =>
  async (url: string | URL, init?: RequestInit): Promise<Response> => {
    if (!tokens) return fetchWithProxy(url, init);
    const [token, headers] = [await tokens.get(caller), new Headers(init?.headers)];
    credentials.hideToken(token);
    headers.set("authorization", `Bearer ${token}`);
    const response = await fetchWithProxy(url, { ...init, headers });
    if (response.status === 401) tokens.forget(caller, token);
    return response;
  };

export async function connect(client: Client, route: Route): Promise<void> {
  const { server, values } = route;
  if ("url" in server) {
    const { StreamableHTTPClientTransport } = await import("@modelcontextprotocol/client");
    const options = {
      requestInit: { headers: values },
      redirectPolicy: "same-origin",
      fetch: async (url: string | URL, init?: RequestInit) =>
        limitResponse(await fetchFor(route)(url, init), init?.body, route.maxBytes),
    } as const;
    return client.connect(new StreamableHTTPClientTransport(new URL(server.url), options), { timeout: CONNECT_MS });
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
    throw new Error(`${messageOf(error)} ${lastWords.trim()}`.trim());
  });
}
