// Tells the team that a run waits for approval: by a webhook that follows Standard Webhooks, or by a function.

import { createHmac } from "node:crypto";
import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { abortable, settledWithin, withTimeoutSignal } from "../base/concurrency.js";
import { messageOf } from "../base/errors.js";
import { fetchWithProxy } from "../base/fetch.js";
import type { Logger } from "../base/logger.js";
import type { RunInfo } from "./run-info.js";

export type NotifySettings = { url: string; secret: string } | ((run: RunInfo) => unknown);

/** The wait before each try. */
const DELAYS_MS = [0, 1000, 5000, 30_000, 120_000, 600_000, 1_800_000];
const TRY_MS = 10_000;
const CLOSE_WAIT_MS = 2000;
const MAX_UNDELIVERED = 1000;
const SECRET_PREFIX = "whsec_";

function signatureOf(secret: string, signed: string): string {
  const key = secret.startsWith(SECRET_PREFIX) ? Buffer.from(secret.slice(SECRET_PREFIX.length), "base64") : secret;
  return `v1,${createHmac("sha256", key).update(signed).digest("base64")}`;
}

/** It holds no row and no input, since the receiver may be a chat that many read. */
function payloadOf({ id, question, tenant, actor, pending = [] }: RunInfo, url: string | undefined): string {
  const counts = new Map<string, number>();
  for (const { call, rows = 1 } of pending) counts.set(call, (counts.get(call) ?? 0) + rows);
  const writes = [...counts].map(([call, count]) => ({ call, count }));
  const data = { run: id, question, tenant, requester: actor, url, writes };
  return JSON.stringify({ type: "run.waiting", timestamp: new Date().toISOString(), data });
}

export class Notifier {
  private readonly deliveries = new Set<Promise<void>>();
  private readonly closing = new AbortController();

  constructor(
    private readonly settings: NotifySettings,
    private readonly logger: Logger,
  ) {
    setMaxListeners(0, this.closing.signal);
  }

  /** Returns at once, and never throws. */
  send(run: RunInfo, url: string | undefined): void {
    if (this.deliveries.size >= MAX_UNDELIVERED) {
      this.logger.error({ run: run.id }, "a notification was dropped, since too many are undelivered");
      return;
    }
    const delivery = this.deliver(run, payloadOf(run, url)).finally(() => this.deliveries.delete(delivery));
    this.deliveries.add(delivery);
  }

  /** Lets the tries that are under way finish, briefly, and drops the later ones. */
  async close(): Promise<void> {
    this.closing.abort();
    if (this.deliveries.size) await settledWithin(CLOSE_WAIT_MS, Promise.all(this.deliveries));
  }

  private async deliver(run: RunInfo, payload: string): Promise<void> {
    const late = () => new Error(`no answer within ${TRY_MS} ms`);
    for (const delay of DELAYS_MS) {
      // Even the first try comes after the run's own answer.
      await sleep(delay, undefined, delay ? { ref: false, signal: this.closing.signal } : {}).catch(() => {});
      if (delay && this.closing.signal.aborted) break;
      try {
        return await withTimeoutSignal(TRY_MS, late, (signal) => abortable(this.tryOnce(run, payload, signal), signal));
      } catch (error) {
        this.logger.warn({ run: run.id, error: messageOf(error) }, "a notification failed");
      }
    }
    this.logger.error({ run: run.id }, "a notification was not delivered");
  }

  private async tryOnce(run: RunInfo, body: string, signal: AbortSignal): Promise<void> {
    const { settings } = this;
    if (typeof settings === "function") return void (await settings(run));
    const [id, timestamp] = [`msg_${run.id}_${run.question}`, String(Math.floor(Date.now() / 1000))];
    const headers = {
      "content-type": "application/json",
      "webhook-id": id,
      "webhook-timestamp": timestamp,
      "webhook-signature": signatureOf(settings.secret, `${id}.${timestamp}.${body}`),
    };
    const response = await fetchWithProxy(settings.url, { method: "POST", headers, body, redirect: "manual", signal });
    await response.body?.cancel();
    if (!response.ok) throw new Error(`the receiver answered ${response.status}`);
  }
}
