import type { Client } from "@modelcontextprotocol/client";
import { withTimeout } from "../../base/concurrency.js";
import { CallError, LostReplyError, messageOf, TransientError } from "../../base/errors.js";
import { isRecord } from "../../base/json.js";
import type { Logger } from "../../base/logger.js";
import { memo } from "../../base/memo.js";
import { quote, truncate } from "../../base/suggest.js";
import { VERSION } from "../../base/version.js";
import { valueAt } from "../../catalog/caller.js";
import { BackgroundLoader } from "../background-loader.js";
import type { Credentials } from "../credentials.js";
import { connect, type Route } from "./connect.js";
import { replacedReplyError } from "./reply-limit.js";
import { CANNOT_ASK, errorIn, parsedOrText, withCause } from "./results.js";
import { listTools, type ToolList } from "./tools.js";

const MAX_TIMER_MS = 2 ** 31 - 1;

type Send<T> = (client: Client, options: { signal: AbortSignal; timeout: number }) => Promise<T>;

interface RequestOptions {
  signal: AbortSignal;
  isRead: boolean;
}

const statusOf = (error: unknown) => (error as { status?: number }).status;
/** Whether this is how servers answer for an unknown session, as after a restart. */
const mayBeExpiredSession = (error: unknown) => statusOf(error) === 404 || statusOf(error) === 400;

/** A connection to an MCP server for one set of credentials. It reconnects on the first use after it breaks. */
export class McpConnection<Tools> {
  readonly tools: BackgroundLoader<Tools>;
  readonly credentials: Credentials;
  callsUnderWay = 0;
  lastUsed = Date.now();
  /** The sign-in that its session was opened under. */
  accountId: string | undefined;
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
      // It counts as a call, so that a connection is not closed to make room while it opens.
      this.callsUnderWay++;
      try {
        this.connected ??= this.connect();
        return adopt(await listTools(await this.connected));
      } catch (error) {
        void this.disconnect();
        await route.accounts?.assertSignedIn(route.caller);
        // The SDK wraps what `fetch` throws while it asks for the protocol's version.
        const own = [error, (error as Error).cause, (error as { data?: Error }).data?.cause].find(
          (each) => each instanceof CallError,
        );
        if (own?.code === "sign_in_required") throw own;
        const cause = error instanceof Error && error.cause ? `: ${messageOf(error.cause)}` : "";
        throw new Error(truncate(String(this.credentials.fromError(messageOf(error) + cause)), 500));
      } finally {
        this.callsUnderWay--;
      }
    });
  }

  /** Connects, and gets a token. */
  async prepare(): Promise<void> {
    await this.tools.get();
    await this.route.tokens?.get(this.route.caller);
  }

  /** `name` is for messages. */
  async request<T>(name: string, options: RequestOptions, send: Send<T>): Promise<T> {
    this.callsUnderWay++;
    try {
      return await this.attempt(name, options, send);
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

  private async attempt<T>(name: string, options: RequestOptions, send: Send<T>, isFirst = true): Promise<T> {
    const { signal, isRead } = options;
    await this.tools.get();
    const { client } = this;
    if (!client) throw this.unreachable();
    // Use a signal of our own, since the SDK cancels even a finished request when its signal aborts.
    const abort = new AbortController();
    const forward = () => abort.abort();
    signal.throwIfAborted();
    signal.addEventListener("abort", forward);
    try {
      return await send(client, { signal: abort.signal, timeout: MAX_TIMER_MS });
    } catch (error) {
      signal.throwIfAborted();
      const isExpiredSession = isFirst && mayBeExpiredSession(error) && (await this.isExpiredSession(client));
      const isRenewed = isFirst && isRead && statusOf(error) === 401 && this.route.tokens;
      if (isExpiredSession || isRenewed) return this.attempt(name, options, send, false);
      // This request is renewed and sent again, so it tells a refused account from a refused token.
      if (statusOf(error) === 401 && this.route.accounts)
        await listTools(client).catch((refusal: unknown) => {
          if (refusal instanceof CallError && refusal.code === "sign_in_required") throw refusal;
        });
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
        replacedReplyError(error, call) ??
        new CallError("upstream_error", `${call} failed: ${withCause(clean(error.message))}`)
      );
    if (error instanceof SdkError && error.code === SdkErrorCode.InvalidResult)
      return new LostReplyError("upstream_error", `${call} gave a result that is not valid: ${clean(error.message)}`);
    if (error instanceof SdkError && withCause(error.message) !== error.message)
      return new CallError("upstream_error", `${call} failed: ${CANNOT_ASK}`);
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
    await this.route.evictedClosed;
    try {
      return await this.open(false);
    } catch (error) {
      // A server on the old SSE transport refuses the POST, and one of only the newest protocol refuses `initialize`.
      const isRefusal =
        "url" in this.route.server
          ? [400, 404, 405].includes(statusOf(error) ?? 0)
          : typeof (error as { code?: unknown }).code === "number";
      if (!isRefusal) throw error;
      await this.disconnect();
      return this.open(true).catch(() => Promise.reject(error));
    }
  }

  private async open(isFallback: boolean): Promise<Client> {
    const { Client, ProtocolError, ProtocolErrorCode } = await import("@modelcontextprotocol/client");
    if (this.closed) throw new Error("the source is closed");
    const client = new Client(
      { name: "tidelock", version: VERSION },
      {
        // On stdio, probing for the protocol version would start the server twice.
        versionNegotiation: { mode: "url" in this.route.server !== isFallback ? "auto" : "legacy" },
        listChanged: { tools: { autoRefresh: false, debounceMs: 0, onChanged: () => this.tools.reset() } },
      },
    );
    this.client = client;
    client.fallbackRequestHandler = async () => {
      throw new ProtocolError(ProtocolErrorCode.MethodNotFound, CANNOT_ASK);
    };
    await connect(client, this.route, isFallback);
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
