import type { CallToolResult, Client } from "@modelcontextprotocol/client";
import { withTimeout } from "../../base/concurrency.js";
import { CallError, LostReplyError, messageOf, TransientError } from "../../base/errors.js";
import { type Fields, isRecord } from "../../base/json.js";
import type { Logger } from "../../base/logger.js";
import { memo } from "../../base/memo.js";
import { quote, truncate } from "../../base/suggest.js";
import { VERSION } from "../../base/version.js";
import { valueAt } from "../../catalog/caller.js";
import { BackgroundLoader } from "../background-loader.js";
import type { Credentials } from "../credentials.js";
import { connect, type Route } from "./connect.js";
import { replacedReplyError } from "./reply-limit.js";
import { errorIn, parsedOrText } from "./results.js";
import { listTools, type ToolList } from "./tools.js";

const MAX_TIMER_MS = 2 ** 31 - 1;

const statusOf = (error: unknown) => (error as { status?: number }).status;
/** Whether this is how servers answer for an unknown session, as after a restart. */
const mayBeExpiredSession = (error: unknown) => statusOf(error) === 404 || statusOf(error) === 400;

/** A connection to an MCP server for one set of credentials. It reconnects on the first use after it breaks. */
export class McpConnection<Tools> {
  readonly tools: BackgroundLoader<Tools>;
  readonly credentials: Credentials;
  callsUnderWay = 0;
  lastUsed = Date.now();
  private client: Client | undefined;
  private connected: Promise<Client> | undefined;
  private closed = false;
  /** Clients whose session may have expired. They stay open until their other calls are answered. */
  private readonly retiring = new Map<Client, Promise<boolean>>();

  constructor(
    private readonly route: Route,
    private readonly logger: Logger,
    adopt: (offer: ToolList) => Tools,
  ) {
    this.credentials = route.credentials;
    this.tools = new BackgroundLoader(route.source, logger, async () => {
      try {
        this.connected ??= this.connect();
        return adopt(await listTools(await this.connected));
      } catch (error) {
        void this.disconnect();
        const cause = error instanceof Error && error.cause ? `: ${messageOf(error.cause)}` : "";
        throw new Error(truncate(String(this.credentials.fromError(messageOf(error) + cause)), 500));
      }
    });
  }

  async call(name: string, input: Fields, signal: AbortSignal, isRead: boolean): Promise<CallToolResult> {
    this.callsUnderWay++;
    try {
      return await this.attempt({ name, input, signal, isRead }, true);
    } finally {
      this.callsUnderWay--;
      this.lastUsed = Date.now();
      for (const client of this.callsUnderWay ? [] : this.retiring.keys())
        if (this.retiring.delete(client) && client !== this.client) void client.close().catch(() => {});
    }
  }

  close(): Promise<void> {
    this.closed = true;
    this.tools.abandon();
    return this.disconnect();
  }

  private async attempt(
    call: { name: string; input: Fields; signal: AbortSignal; isRead: boolean },
    isFirst: boolean,
  ): Promise<CallToolResult> {
    const { name, input, signal, isRead } = call;
    await this.tools.get();
    const { client } = this;
    if (!client) throw this.unreachable();
    // Use a signal of our own, since the SDK cancels even a finished request when its signal aborts.
    const abort = new AbortController();
    const forward = () => abort.abort();
    signal.throwIfAborted();
    signal.addEventListener("abort", forward);
    try {
      return await client.callTool({ name, arguments: input }, { signal: abort.signal, timeout: MAX_TIMER_MS });
    } catch (error) {
      signal.throwIfAborted();
      const isExpiredSession = isFirst && mayBeExpiredSession(error) && (await this.isExpiredSession(client));
      const isRenewed = isFirst && isRead && statusOf(error) === 401 && this.route.tokens;
      if (isExpiredSession || isRenewed) return this.attempt(call, false);
      throw await this.explain(error, name, client);
    } finally {
      signal.removeEventListener("abort", forward);
    }
  }

  /** Retry only if the server refuses everything in this session, which shows that the call did not run. */
  private isExpiredSession(client: Client): Promise<boolean> {
    return memo(this.retiring, client, async () => {
      const isExpiredSession =
        !!client.transport?.sessionId && (await listTools(client).then(() => false, mayBeExpiredSession));
      if (!isExpiredSession) this.retiring.delete(client);
      if (!isExpiredSession || this.client !== client) return isExpiredSession;
      this.retire();
      return true;
    });
  }

  private async explain(error: unknown, name: string, client: Client): Promise<CallError> {
    const { ProtocolError, SdkError, SdkErrorCode } = await import("@modelcontextprotocol/client");
    const { source } = this.route;
    const [call, status] = [quote(`${source}.${name}`), statusOf(error)];
    const clean = (text: unknown) => errorIn(String(text), this.credentials, 1000);
    if (error instanceof CallError) return error;
    if (error instanceof ProtocolError)
      return (
        replacedReplyError(error, call) ?? new CallError("upstream_error", `${call} failed: ${clean(error.message)}`)
      );
    if (error instanceof SdkError && error.code === SdkErrorCode.InvalidResult)
      return new LostReplyError("upstream_error", `${call} gave a result that is not valid: ${clean(error.message)}`);
    if (status) {
      const text = valueAt({ data: (error as { data?: unknown }).data }, "data.text") ?? messageOf(error);
      const body = parsedOrText(clean(text));
      const message = (isRecord(body) && valueAt(body, "error.message")) || clean(text);
      return new (status < 500 ? CallError : LostReplyError)(
        "upstream_error",
        `${call} answered ${status}: ${message}`,
        {
          status,
          body,
        },
      );
    }
    this.logger.warn({ source, error: clean(messageOf(error)) }, "the connection to a source broke");
    // On HTTP each call has a request of its own, which one bad reply does not break.
    if (this.client === client && "url" in this.route.server && this.callsUnderWay > 1) {
      this.retiring.set(client, Promise.resolve(false));
      this.retire();
    } else if (this.client === client) this.drop();
    if ((error as { cause?: NodeJS.ErrnoException }).cause?.code === "ECONNREFUSED") return this.unreachable();
    return new LostReplyError(
      "unavailable",
      `The connection to ${quote(source)} broke during the call. The next call reconnects.`,
    );
  }

  private unreachable(): CallError {
    return new TransientError("unavailable", `${quote(this.route.source)} cannot be reached.`);
  }

  private async connect(): Promise<Client> {
    const { Client } = await import("@modelcontextprotocol/client");
    if (this.closed) throw new Error("the source is closed");
    const client = new Client(
      { name: "tidelock", version: VERSION },
      {
        // On stdio, probing for the protocol version would start the server twice.
        versionNegotiation: { mode: "url" in this.route.server ? "auto" : "legacy" },
        listChanged: { tools: { autoRefresh: false, debounceMs: 0, onChanged: () => this.tools.reset() } },
      },
    );
    this.client = client;
    await connect(client, this.route);
    // It may have been closed while its transport was loading.
    if (this.client !== client) await client.close();
    client.onclose = () => this.client === client && this.drop();
    return client;
  }

  /** Makes the next call reconnect. The old client is closed once its calls have ended. */
  private retire(): void {
    this.client = this.connected = undefined;
    this.tools.reset();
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
    if (ending) await withTimeout(1000, ending, () => new Error("no answer")).catch(() => {});
    await client?.close().catch(() => {});
  }
}
