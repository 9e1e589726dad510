// One source's connections. They are bounded in number, and closed when idle.

import { TransientError } from "../../base/errors.js";
import { quote } from "../../base/suggest.js";
import type { McpSourceConfig } from "./config.js";

interface Pooled {
  lastUsed: number;
  readonly callsUnderWay: number;
  close(): Promise<void>;
}

const MAX_CONNECTIONS = 500;
const MAX_PROCESSES = 32;
const IDLE_MINUTES = 10;

export class Connections<T extends Pooled> {
  /** Least recently used first. */
  private readonly byKey = new Map<string, T>();
  private readonly closing = new Set<Promise<void>>();
  private readonly max: number;
  private readonly timer: NodeJS.Timeout | undefined;

  /** The one connection that all callers share stays open. */
  constructor(
    private readonly source: string,
    { mcp, perCaller }: McpSourceConfig,
    isShared: boolean,
  ) {
    const { max, idleMinutes = IDLE_MINUTES } = typeof perCaller === "object" ? perCaller : {};
    this.max = max ?? (perCaller && "command" in mcp ? MAX_PROCESSES : MAX_CONNECTIONS);
    const idleMs = idleMinutes * 60_000;
    const closeIdle = () => this.closeUnused((each) => Date.now() - each.lastUsed >= idleMs);
    this.timer = isShared ? undefined : setInterval(closeIdle, Math.min(idleMs / 4, 60_000)).unref();
  }

  peek(key: string): T | undefined {
    return this.byKey.get(key);
  }

  get(key: string, open: (evictedClosed?: Promise<unknown>) => T): T {
    const known = this.byKey.get(key);
    this.byKey.delete(key);
    this.closeUnused(() => this.byKey.size >= this.max);
    if (this.byKey.size >= this.max)
      throw new TransientError("busy", `Too many callers are using ${quote(this.source)}.`);
    const connection =
      known ?? open(this.byKey.size + this.closing.size >= this.max ? Promise.all(this.closing) : undefined);
    connection.lastUsed = Date.now();
    this.byKey.set(key, connection);
    return connection;
  }

  drop(key: string): void {
    const closed = this.byKey.get(key)?.close();
    this.byKey.delete(key);
    if (closed) this.closing.add(closed);
    void closed?.finally(() => this.closing.delete(closed));
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    for (const key of this.byKey.keys()) this.drop(key);
    await Promise.all(this.closing);
  }

  private closeUnused(isDue: (connection: T) => boolean): void {
    for (const [key, connection] of this.byKey) if (connection.callsUnderWay === 0 && isDue(connection)) this.drop(key);
  }
}
