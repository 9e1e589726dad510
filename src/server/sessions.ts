import { randomUUID } from "node:crypto";
import {
  type AuthInfo,
  isInitializeRequest,
  type McpServer,
  WebStandardStreamableHTTPServerTransport,
} from "@modelcontextprotocol/server";
import type { Settings } from "../app/config.js";
import { refusal } from "./responses.js";

interface Session {
  owner: string;
  transport: WebStandardStreamableHTTPServerTransport;
  lastUsed: number;
  /** Tool calls under way, during which it is not idle. */
  busy(): boolean;
}

/** Sessions for clients of the 2025 protocol, which need one to be asked a question or to cancel a call. */
export class Sessions {
  /** Least recently used first. */
  private readonly all = new Map<string, Session>();
  private readonly sweeper: NodeJS.Timeout;

  constructor(
    private readonly settings: Settings["http"],
    private readonly createServer: () => McpServer,
  ) {
    this.sweeper = setInterval(() => this.sweep(), Math.min(settings.sessionIdleMs, 60_000)).unref();
  }

  get size(): number {
    return this.all.size;
  }

  async handle(
    request: Request,
    owner: string,
    options: { authInfo: AuthInfo; parsedBody: unknown },
  ): Promise<Response> {
    const id = request.headers.get("mcp-session-id");
    if (id === null) return this.begin(request, owner, options);
    const session = this.all.get(id);
    if (session && this.hasExpired(session)) this.end(id);
    // Another caller's session looks like none.
    if (session?.owner !== owner || !this.all.delete(id))
      return refusal(404, "There is no such session. Initialize a new one.", {}, -32001);
    session.lastUsed = Date.now();
    this.all.set(id, session);
    return session.transport.handleRequest(request, options);
  }

  async close(): Promise<void> {
    clearInterval(this.sweeper);
    await Promise.all([...this.all.values()].map(({ transport }) => transport.close()));
  }

  private async begin(
    request: Request,
    owner: string,
    options: { authInfo: AuthInfo; parsedBody: unknown },
  ): Promise<Response> {
    if (!isInitializeRequest(options.parsedBody))
      return refusal(400, "Send initialize first, and then its Mcp-Session-Id with every request.");
    const { maxSessions, maxSessionsPerCaller } = this.settings;
    const own = [...this.all].filter(([, session]) => session.owner === owner);
    // Room is made from the caller's own sessions only, so that nobody can push others out.
    const isFull = this.all.size >= maxSessions || own.length >= maxSessionsPerCaller;
    const spare = isFull ? own.find(([, session]) => !session.busy()) : undefined;
    if (spare) this.end(spare[0]);
    else if (isFull) return refusal(503, "There are too many sessions. Retry in 30 seconds.", { "retry-after": "30" });
    const id = randomUUID();
    const transport = new WebStandardStreamableHTTPServerTransport({ sessionIdGenerator: () => id });
    const open = new Set<unknown>();
    const session = { owner, transport, lastUsed: Date.now(), busy: () => open.size > 0 };
    this.all.set(id, session);
    transport.onclose = () => this.all.delete(id);
    await this.createServer().connect(transport);
    const { onmessage } = transport;
    const send = transport.send.bind(transport);
    transport.onmessage = (message, extra) => {
      if ("method" in message && message.method === "tools/call" && "id" in message) open.add(message.id);
      if ("method" in message && message.method === "notifications/cancelled") open.delete(message.params?.requestId);
      onmessage?.(message, extra);
    };
    transport.send = (message, sendOptions) => {
      if (!("method" in message) && open.delete(message.id)) session.lastUsed = Date.now();
      return send(message, sendOptions);
    };
    const response = await transport.handleRequest(request, options);
    if (!response.ok) this.end(id);
    return response;
  }

  private hasExpired(session: Session): boolean {
    return !session.busy() && Date.now() - session.lastUsed > this.settings.sessionIdleMs;
  }

  private sweep(): void {
    for (const [id, session] of this.all) if (this.hasExpired(session)) this.end(id);
  }

  private end(id: string): void {
    void this.all.get(id)?.transport.close();
    this.all.delete(id);
  }
}
