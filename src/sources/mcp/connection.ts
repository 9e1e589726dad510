import { delimiter, resolve } from "node:path";
import type { CallToolResult, Client, Tool } from "@modelcontextprotocol/client";
import { CallError, LostReply, messageOf } from "../../base/errors.js";
import type { Fields } from "../../base/json.js";
import type { Logger } from "../../base/logger.js";
import { clip, quote } from "../../base/suggest.js";
import { VERSION } from "../../base/version.js";
import { within } from "../../base/waiting.js";
import { Connecting } from "../connecting.js";
import type { Credentials } from "../credentials.js";
import type { McpSourceConfig } from "./config.js";

const MOST_PAGES = 1000;
const CONNECT_MS = 60_000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

async function listTools(client: Client): Promise<Tool[]> {
  const tools = new Map<string, Tool>();
  const cursors = new Set<string | undefined>();
  // A cursor that comes a second time would never end.
  for (let cursor: string | undefined; !cursors.has(cursor) && cursors.size < MOST_PAGES; ) {
    cursors.add(cursor);
    const page = await client.request({ method: "tools/list", params: cursor === undefined ? {} : { cursor } });
    for (const tool of page.tools) tools.set(tool.name, tool);
    cursor = page.nextCursor;
  }
  return [...tools.values()];
}

/** One set of credentials' connection to an MCP server. It is made again on the first use after it breaks. */
export class McpConnection<Tools> {
  readonly tools: Connecting<Tools>;
  callsUnderWay = 0;
  lastUsed = Date.now();
  private client: Client | undefined;
  private connected: Promise<Client> | undefined;
  private closed = false;

  constructor(
    private readonly source: string,
    private readonly server: McpSourceConfig["mcp"],
    readonly credentials: Credentials,
    private readonly logger: Logger,
    adopt: (tools: Tool[]) => Tools,
  ) {
    this.tools = new Connecting(source, logger, async () => {
      try {
        this.connected ??= this.connect();
        return adopt(await listTools(await this.connected));
      } catch (error) {
        void this.disconnect();
        const cause = error instanceof Error && error.cause ? `: ${messageOf(error.cause)}` : "";
        throw new Error(clip(String(credentials.fromError(messageOf(error) + cause)), 500));
      }
    });
  }

  async call(name: string, input: Fields, signal: AbortSignal): Promise<CallToolResult> {
    this.callsUnderWay++;
    try {
      return await this.attempt(name, input, signal, true);
    } finally {
      this.callsUnderWay--;
      this.lastUsed = Date.now();
    }
  }

  close(): Promise<void> {
    this.closed = true;
    this.tools.abandon();
    return this.disconnect();
  }

  private async attempt(
    name: string,
    input: Fields,
    signal: AbortSignal,
    mayReconnect: boolean,
  ): Promise<CallToolResult> {
    const { ProtocolError } = await import("@modelcontextprotocol/client");
    await this.tools.get();
    const { client } = this;
    const unreachable = () =>
      new CallError("unavailable", `${quote(this.source)} cannot be reached. Try again in a moment.`);
    if (!client) throw unreachable();
    // The SDK would cancel even a finished request when a signal that it was once given aborts.
    const abort = new AbortController();
    const forward = () => abort.abort();
    signal.throwIfAborted();
    signal.addEventListener("abort", forward);
    try {
      return await client.callTool({ name, arguments: input }, { signal: abort.signal, timeout: LONGEST_TIMER_MS });
    } catch (error) {
      signal.throwIfAborted();
      const text = clip(String(this.credentials.fromError(messageOf(error))), 1000);
      if (error instanceof ProtocolError)
        throw new CallError("upstream_error", `${quote(`${this.source}.${name}`)} failed: ${text}`);
      this.logger.warn({ source: this.source, error: text }, "the connection to a source broke");
      if (this.client === client) this.drop();
      const { status, cause } = error as { status?: number; cause?: NodeJS.ErrnoException };
      // A server that has restarted no longer knows the session, and has run nothing.
      if ((status === 404 || status === 400) && mayReconnect) return this.attempt(name, input, signal, false);
      if ((status && status < 500) || cause?.code === "ECONNREFUSED") throw unreachable();
      throw new LostReply(
        "unavailable",
        `The connection to ${quote(this.source)} broke during the call. The next call reconnects.`,
      );
    } finally {
      signal.removeEventListener("abort", forward);
    }
  }

  private async connect(): Promise<Client> {
    const { Client, StreamableHTTPClientTransport } = await import("@modelcontextprotocol/client");
    const { StdioClientTransport } = await import("@modelcontextprotocol/client/stdio");
    const { server, credentials } = this;
    if (this.closed) throw new Error("the source is closed");
    const client = new Client(
      { name: "tidelock", version: VERSION },
      {
        // On stdio, asking which protocol it speaks would start the server twice.
        versionNegotiation: { mode: "url" in server ? "auto" : "legacy" },
        listChanged: { tools: { autoRefresh: false, debounceMs: 0, onChanged: () => this.tools.reset() } },
      },
    );
    this.client = client;
    if ("url" in server) {
      const options = { requestInit: { headers: credentials.values }, redirectPolicy: "same-origin" } as const;
      await client.connect(new StreamableHTTPClientTransport(new URL(server.url), options), { timeout: CONNECT_MS });
    } else {
      const PATH = `${process.env.PATH}${delimiter}${resolve(server.cwd ?? ".", "node_modules/.bin")}`;
      const transport = new StdioClientTransport({ ...server, env: { PATH, ...credentials.values }, stderr: "pipe" });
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
    client.onclose = () => this.client === client && this.drop();
    return client;
  }

  private drop(): void {
    this.tools.reset();
    void this.disconnect();
  }

  private async disconnect(): Promise<void> {
    const { client } = this;
    this.client = undefined;
    this.connected = undefined;
    const transport = client?.transport as { terminateSession?(): Promise<void> } | undefined;
    const ending = transport?.terminateSession?.();
    if (ending) await within(1000, ending, () => new Error("no answer")).catch(() => {});
    await client?.close().catch(() => {});
  }
}
