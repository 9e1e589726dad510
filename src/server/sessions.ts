import { isInitializeRequest, type McpServer } from "@modelcontextprotocol/server";
import type { Settings } from "../app/config.js";
import { takesForms } from "../tools/exchange.js";
import { refusal } from "./responses.js";
import { type Delivery, McpSession } from "./session.js";
import { newSessionId, readSessionId } from "./session-ids.js";

const MAX_ENDED = 100_000;
const HEADERS = { "content-type": "application/json", accept: "application/json, text/event-stream" };

const tooMany = () => refusal(503, "There are too many sessions. Retry in 30 seconds.", { "retry-after": "30" });

function initializeRequestFor(
  { url, headers }: Request,
  { authInfo }: Delivery,
  canBeAsked: boolean,
): [Request, Delivery] {
  const params = {
    protocolVersion: headers.get("mcp-protocol-version") ?? "2025-06-18",
    capabilities: canBeAsked ? { elicitation: { form: {} } } : {},
    clientInfo: { name: "returning client", version: "0" },
  };
  return [
    new Request(url, { method: "POST", headers: HEADERS }),
    { authInfo, parsedBody: { jsonrpc: "2.0", id: 0, method: "initialize", params } },
  ];
}

/** Sessions for clients of the 2025 protocol, which need one to be asked a question or to cancel a call. */
export class McpSessions {
  /** Least recently used first. A session that is not here is restored from its id. */
  private readonly all = new Map<string, McpSession>();
  private readonly ended = new Set<string>();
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

  async handle(request: Request, owner: string, delivery: Delivery): Promise<Response> {
    const { parsedBody } = delivery;
    if (isInitializeRequest(parsedBody))
      return this.begin(request, owner, delivery, takesForms(parsedBody.params.capabilities));
    const id = request.headers.get("mcp-session-id");
    if (id === null) return refusal(400, "Send initialize first, and then its Mcp-Session-Id with every request.");
    const held = this.all.get(id);
    const facts = held?.owner === owner ? { canBeAsked: false } : readSessionId(id, owner);
    // Another caller's session looks like none.
    if (!facts || this.ended.has(id))
      return refusal(404, "There is no such session. Initialize a new one.", {}, -32001);
    if (request.method === "DELETE") return this.end(id);
    if (!held && !this.makeRoom(owner, true)) return tooMany();
    const session =
      held ?? new McpSession(id, owner, this.createServer(), initializeRequestFor(request, delivery, facts.canBeAsked));
    this.all.delete(id);
    this.all.set(id, session);
    return session.handle(request, delivery);
  }

  async close(): Promise<void> {
    clearInterval(this.sweeper);
    await Promise.all([...this.all.values()].map(({ transport }) => transport.close()));
    this.all.clear();
  }

  private async begin(request: Request, owner: string, delivery: Delivery, canBeAsked: boolean): Promise<Response> {
    if (!this.makeRoom(owner, false)) return tooMany();
    const id = newSessionId(owner, canBeAsked);
    const session = new McpSession(id, owner, this.createServer());
    this.all.set(id, session);
    const response = await session.handle(request, delivery);
    if (!response.ok) this.free(id);
    return response;
  }

  /** A new session evicts only its own caller's. A restored one may evict anyone's, which can be restored in turn. */
  private makeRoom(owner: string, isReturning: boolean): boolean {
    const { maxSessions, maxSessionsPerCaller } = this.settings;
    const own = [...this.all].filter(([, session]) => session.owner === owner);
    const hasShare = own.length >= maxSessionsPerCaller;
    if (!hasShare && this.all.size < maxSessions) return true;
    const [spare] =
      [...own, ...(isReturning && !hasShare ? this.all : [])].find(([, session]) => !session.isBusy) ?? [];
    if (spare) this.free(spare);
    return !!spare;
  }

  private sweep(): void {
    const horizon = Date.now() - this.settings.sessionIdleMs;
    for (const [id, session] of this.all) if (!session.isBusy && session.lastUsed < horizon) this.free(id);
  }

  private end(id: string): Response {
    this.free(id);
    const [oldest] = this.ended.add(id);
    if (oldest && this.ended.size > MAX_ENDED) this.ended.delete(oldest);
    return new Response(null, { status: 200 });
  }

  private free(id: string): void {
    void this.all.get(id)?.transport.close();
    this.all.delete(id);
  }
}
