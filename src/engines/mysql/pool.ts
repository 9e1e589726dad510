// A pool of connections. The driver's own cannot stop waiting for one, and keeps the process alive.

import { abortable, Semaphore, settledWithin, withTimeout } from "../../base/concurrency.js";
import { DatabaseError, noReply, type OpenOptions } from "../../database/database.js";
import { MysqlClient } from "./client.js";
import { IDLE_CONNECTION_MS, type Server } from "./session.js";
import type { MysqlAddress } from "./url.js";

const SET_UP_MS = 10_000;
const CLOSE_WAIT_MS = 500;

/** A borrowed connection. Exactly one of its two methods must be called, once. */
export interface Lease {
  client: MysqlClient;
  server: Server;
  release(): void;
  /** Stops whatever the connection is doing on the server, and frees its slot. */
  discard(): void;
}

type Pooled = Pick<Lease, "client" | "server">;

export class MysqlPool {
  private readonly slots: Semaphore;
  private readonly idle: (Pooled & { since: number })[] = [];
  private readonly lent = new Set<MysqlClient>();
  private readonly discarding = new Set<Promise<void>>();
  private readonly sweeper = setInterval(() => this.closeIdle(IDLE_CONNECTION_MS / 2), IDLE_CONNECTION_MS / 2).unref();
  private isClosed = false;

  constructor(
    private readonly address: MysqlAddress,
    private readonly options: OpenOptions,
  ) {
    this.slots = new Semaphore(options.poolSize);
  }

  async lease(signal: AbortSignal): Promise<Lease> {
    const freeSlot = await this.slots.acquire((turn) => abortable(turn, signal));
    try {
      if (this.isClosed) throw new DatabaseError("unavailable", "the pool is closed");
      const { client, server } = this.takeIdle() ?? (await this.connect(signal));
      this.lent.add(client);
      const giveBack = (dispose: () => void) => () => {
        this.lent.delete(client);
        dispose();
        freeSlot();
      };
      return {
        client,
        server,
        release: giveBack(() => this.keep({ client, server })),
        discard: giveBack(() => this.discard(client)),
      };
    } catch (error) {
      freeSlot();
      throw error;
    }
  }

  async close(): Promise<void> {
    this.isClosed = true;
    clearInterval(this.sweeper);
    this.closeIdle(0);
    for (const client of this.lent) this.discard(client);
    await settledWithin(CLOSE_WAIT_MS, Promise.all(this.discarding));
  }

  private async connect(signal: AbortSignal): Promise<Pooled> {
    const client = new MysqlClient(this.address);
    const settingUp = withTimeout(SET_UP_MS, client.setUp(this.options), () => noReply(SET_UP_MS));
    try {
      return { client, server: await abortable(settingUp, signal) };
    } catch (error) {
      this.discard(client);
      throw error;
    }
  }

  private takeIdle(): Pooled | undefined {
    let last = this.idle.pop();
    while (last?.client.lostWith) last = this.idle.pop();
    last?.client.setIdle(false);
    return last;
  }

  private keep({ client, server }: Pooled): void {
    client.setIdle(true);
    if (this.isClosed) client.close();
    else this.idle.push({ client, server, since: performance.now() });
  }

  private discard(client: MysqlClient): void {
    const discarding = client.discard().finally(() => this.discarding.delete(discarding));
    this.discarding.add(discarding);
  }

  private closeIdle(forMs: number): void {
    while (this.idle[0] && performance.now() - this.idle[0].since >= forMs) this.idle.shift()?.client.close();
  }
}
