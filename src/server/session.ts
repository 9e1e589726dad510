// One MCP session of a 2025 client, on one replica.

import { randomInt } from "node:crypto";
import {
  type AuthInfo,
  type JSONRPCMessage,
  type McpServer,
  WebStandardStreamableHTTPServerTransport,
} from "@modelcontextprotocol/server";

export interface Delivery {
  authInfo: AuthInfo;
  parsedBody: unknown;
}

const CANCELLED = "notifications/cancelled";

/** What one replica holds in memory for one 2025 client. */
export class McpSession {
  lastUsed = Date.now();
  readonly transport: WebStandardStreamableHTTPServerTransport;
  private readonly connected: Promise<unknown>;
  private arriving = 0;
  private readonly openCalls = new Set<unknown>();
  /**
   * The SDK numbers its requests from 0. Offset them, so that an answer meant for another replica or process matches
   * none.
   */
  private readonly firstQuestion = randomInt(2 ** 30);

  /** `greeting` replays the `initialize` of a client whose session was evicted. */
  constructor(
    id: string,
    readonly owner: string,
    server: McpServer,
    initializeRequest?: [Request, Delivery],
  ) {
    this.transport = new WebStandardStreamableHTTPServerTransport({ sessionIdGenerator: () => id });
    this.connected = server.connect(this.transport).then(async () => {
      this.listen();
      if (initializeRequest) await (await this.transport.handleRequest(...initializeRequest)).text();
    });
  }

  get isBusy(): boolean {
    return this.arriving + this.openCalls.size > 0;
  }

  async handle(request: Request, delivery: Delivery): Promise<Response> {
    this.lastUsed = Date.now();
    this.arriving++;
    try {
      await this.connected;
      return await this.transport.handleRequest(request, delivery);
    } finally {
      this.arriving--;
    }
  }

  private listen(): void {
    const { transport } = this;
    const { onmessage } = transport;
    const send = transport.send.bind(transport);
    transport.onmessage = (message, extra) => {
      if (!("method" in message))
        return onmessage?.({ ...message, id: Number(message.id) - this.firstQuestion }, extra);
      if (message.method === "tools/call" && "id" in message) this.openCalls.add(message.id);
      onmessage?.(message, extra);
      const id = message.params?.requestId as string | number;
      if (message.method !== CANCELLED || !this.openCalls.delete(id)) return;
      // The SDK never answers a cancelled call, and would keep its response open forever. This reply makes it drop the
      // call.
      setImmediate(() => {
        transport.closeSSEStream(id);
        send({ jsonrpc: "2.0", id, result: {} }).catch(() => {});
      });
    };
    transport.send = (message, options) => {
      if (!("method" in message) && this.openCalls.delete(message.id)) this.lastUsed = Date.now();
      return send(this.renumbered(message), options);
    };
  }

  private renumbered(message: JSONRPCMessage): JSONRPCMessage {
    if (!("method" in message)) return message;
    if ("id" in message) return { ...message, id: Number(message.id) + this.firstQuestion };
    if (message.method !== CANCELLED) return message;
    return {
      ...message,
      params: { ...message.params, requestId: Number(message.params?.requestId) + this.firstQuestion },
    };
  }
}
