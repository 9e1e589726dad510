// The run log: one row for each run, and one for each of its calls.

import { setTimeout as sleep } from "node:timers/promises";
import { settledWithin } from "../base/concurrency.js";
import type { ErrorCode, ErrorInfo } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import { memo } from "../base/memo.js";
import type { Query, Row } from "../database/database.js";
import { allOf, join, type Sql, sql } from "../database/sql.js";
import type { CallRecord } from "../run/run.js";
import type { WriteStatus, WriteSummary } from "../run/write.js";
import { MAINTENANCE_TIMEOUT_MS, type StoreClient } from "./client.js";
import { pack, unpack } from "./codec.js";

/** Only the actor's id: other claims, and the context, may be credentials. */
export interface LoggedCaller {
  actor?: string;
  tenant?: string;
}

export interface LoggedCall {
  call: string;
  decision: CallRecord["decision"];
  code?: ErrorCode;
  durationMs: number;
  /** For a write: what became of it, and its input. */
  status?: WriteStatus;
  input?: unknown;
}

export interface LoggedRun {
  id: string;
  /** A run is `unknown` from its first commit or external write until the outcome of each is known. */
  status: "succeeded" | "failed" | "waiting" | "unknown";
  startedAt: number;
  endedAt?: number;
  caller: LoggedCaller;
  script: string;
  outcome: {
    error?: Pick<ErrorInfo, "code" | "message" | "line">;
    writes?: WriteSummary[];
    dryRun?: boolean;
    /** Set if an operator ran it in the caller's name. */
    via?: "console";
  };
}

export interface LogFilter {
  caller?: LoggedCaller;
  statuses?: LoggedRun["status"][];
  /** The last run of the page before. */
  after?: Pick<LoggedRun, "startedAt" | "id">;
}

export interface LogEntry {
  run: LoggedRun;
  /** 0, and one more after each approval. */
  attempt: number;
  calls: [position: number, call: LoggedCall][];
}

const COLUMNS = sql`id, status, started_at, ended_at, caller, script, outcome`;
const ROWS_AT_ONCE = 500;
const GROUP_COMMIT_MS = 5;
const RETRY_MS = 500;
const CLOSE_WAIT_MS = 1000;
const MAX_CALLERS = 1000;
/** During an outage, the entries that wait are limited to about this many characters. */
const MAX_UNSAVED_SIZE = 2 ** 25;
const SIZE_OF_ROW = 1000;

const fromRow = ([id, status, startedAt, endedAt, caller, script, outcome]: unknown[]): LoggedRun => ({
  id: String(id),
  status: status as LoggedRun["status"],
  startedAt: Number(startedAt),
  endedAt: endedAt === null ? undefined : Number(endedAt),
  caller: unpack(caller),
  script: unpack(script),
  outcome: unpack(outcome),
});

/** The latest state of a run that the store lacks. Its calls are keyed by attempt and position. */
interface Unsaved {
  run: LoggedRun;
  calls: Map<string, { attempt: number; position: number; call: LoggedCall }>;
}

async function store(query: Query, entries: Unsaved[]): Promise<void> {
  const runs = entries.map(
    ({ run }) =>
      sql`(${run.id}, ${run.status}, ${run.startedAt}, ${run.endedAt ?? null}, ${pack(run.caller)}, ${pack(run.script)}, ${pack(run.outcome)})`,
  );
  const calls = entries.flatMap(({ run, calls: made }) =>
    [...made.values()].map(({ attempt, position, call }) => sql`(${run.id}, ${attempt}, ${position}, ${pack(call)})`),
  );
  const upserts = [
    [
      sql`tidelock_runs (${COLUMNS})`,
      runs,
      sql`(id) DO UPDATE SET status = excluded.status, ended_at = excluded.ended_at, outcome = excluded.outcome`,
    ],
    [
      sql`tidelock_calls (run_id, attempt, place, detail)`,
      calls,
      sql`(run_id, attempt, place) DO UPDATE SET detail = excluded.detail`,
    ],
  ] as const;
  for (const [table, all, onConflict] of upserts) {
    for (let start = 0; start < all.length; start += ROWS_AT_ONCE) {
      await query(
        sql`INSERT INTO ${table} VALUES ${join(all.slice(start, start + ROWS_AT_ONCE))} ON CONFLICT ${onConflict}`,
      );
    }
  }
}

export class RunLog {
  /** Whether the latest commit failed. */
  isFailing = false;
  private unsaved = new Map<string, Unsaved>();
  private next: Promise<void> | undefined;
  private previous: Promise<unknown> = Promise.resolve();
  private retry: NodeJS.Timeout | undefined;
  private isClosed = false;

  constructor(
    private readonly client: StoreClient,
    private readonly logger: Logger,
  ) {}

  /**
   * Resolves once the entry is committed. Entries that arrive during a commit are grouped into the next one. If the
   * commit fails this rejects, and the entry is retried in the background.
   */
  write({ run, attempt, calls }: LogEntry): Promise<void> {
    const entry = memo(this.unsaved, run.id, () => ({ run, calls: new Map() }));
    entry.run = run;
    for (const [position, call] of calls) entry.calls.set(`${attempt} ${position}`, { attempt, position, call });
    return this.flush();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    clearTimeout(this.retry);
    await settledWithin(CLOSE_WAIT_MS, this.flush());
  }

  private flush(): Promise<void> {
    if (this.next) return this.next;
    let count = 0;
    const committed = this.previous.then(async () => {
      const entries = [...this.unsaved.values()];
      [this.next, this.unsaved, count] = [undefined, new Map(), entries.length];
      if (count === 0) return;
      await this.client
        .transaction((query) => store(query, entries))
        .catch((error: unknown) => {
          this.requeue(entries);
          throw error;
        });
      this.isFailing = false;
    });
    this.next = committed;
    // Under load, wait briefly so that more entries share the next commit. A lone caller never waits.
    this.previous = committed.then(
      () => (count > 1 ? sleep(GROUP_COMMIT_MS) : undefined),
      () => {},
    );
    return committed;
  }

  /** Puts entries back behind any newer state of the same runs. The oldest are dropped if too many wait. */
  private requeue(entries: Unsaved[]): void {
    const merged = new Map(entries.map((entry) => [entry.run.id, entry]));
    for (const [id, { run, calls }] of this.unsaved)
      merged.set(id, { run, calls: new Map([...(merged.get(id)?.calls ?? []), ...calls]) });
    let room = MAX_UNSAVED_SIZE;
    for (const { run, calls } of [...merged.values()].reverse()) {
      room -= run.script.length + (calls.size + 1) * SIZE_OF_ROW;
      if (room >= 0 || this.unsaved.has(run.id)) continue;
      merged.delete(run.id);
      this.logger.error({ run: run.id, status: run.status }, "a run was left out of the run log");
    }
    [this.unsaved, this.isFailing] = [merged, true];
    clearTimeout(this.retry);
    if (!this.isClosed) this.retry = setTimeout(() => this.flush().catch(() => {}), RETRY_MS).unref();
  }

  /** Reads after the entries that are being committed, so that a run is listed as soon as it has answered. */
  private async read(statement: Sql): Promise<Row[]> {
    if (this.unsaved.size) this.flush().catch(() => {});
    await this.previous;
    return this.client.query(statement, MAINTENANCE_TIMEOUT_MS);
  }

  async countCalls(id: string, attempt: number): Promise<number> {
    const stored = await this.client.query(
      sql`SELECT max(place) FROM tidelock_calls WHERE run_id = ${id} AND attempt = ${attempt}`,
    );
    return Number(stored[0]?.[0] ?? -1) + 1;
  }

  async list(limit: number, { caller, statuses, after }: LogFilter = {}): Promise<LoggedRun[]> {
    const conditions = [
      caller && sql`caller = ${pack({ actor: caller.actor, tenant: caller.tenant })}`,
      statuses && sql`status IN (${join(statuses.map((status) => sql`${status}`))})`,
      after && sql`started_at <= ${after.startedAt} AND (started_at < ${after.startedAt} OR id > ${after.id})`,
    ].filter((condition) => condition !== undefined);
    const rows = await this.read(
      sql`SELECT ${COLUMNS} FROM tidelock_runs WHERE ${allOf(conditions)} ORDER BY started_at DESC, id LIMIT ${limit}`,
    );
    return rows.map(fromRow);
  }

  /** The callers with the most recent runs. */
  async callers(): Promise<LoggedCaller[]> {
    const rows = await this.read(
      sql`SELECT caller FROM tidelock_runs GROUP BY caller ORDER BY max(started_at) DESC LIMIT ${MAX_CALLERS}`,
    );
    return rows.map(([caller]) => unpack(caller));
  }

  async get(id: string): Promise<(LoggedRun & { calls: (LoggedCall & { attempt: number })[] }) | undefined> {
    const [run] = (await this.read(sql`SELECT ${COLUMNS} FROM tidelock_runs WHERE id = ${id}`)).map(fromRow);
    const calls = await this.read(
      sql`SELECT attempt, detail FROM tidelock_calls WHERE run_id = ${id} ORDER BY attempt, place`,
    );
    return (
      run && {
        ...run,
        calls: calls.map(([attempt, detail]) => ({ ...unpack<LoggedCall>(detail), attempt: Number(attempt) })),
      }
    );
  }

  async forget(before: number): Promise<void> {
    await this.client.write(sql`DELETE FROM tidelock_runs WHERE started_at < ${before}`, MAINTENANCE_TIMEOUT_MS);
  }
}
