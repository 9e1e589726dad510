// The run log: one row for each run, and one for each of its calls.

import { setTimeout as sleep } from "node:timers/promises";
import type { ErrorCode, ErrorInfo } from "../base/errors.js";
import { type Database, inTransaction, type Query } from "../database/database.js";
import { allOf, join, sql } from "../database/sql.js";
import type { CallRecord } from "../run/run.js";
import type { WriteStatus, WriteSummary } from "../run/transaction.js";
import { pack, rethrowAsUnavailable, unpack } from "./codec.js";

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
  /** A run is `unknown` from its first write that cannot be undone until it ends, and for good if it never does. */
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
const MAX_CALLERS = 1000;

const fromRow = ([id, status, startedAt, endedAt, caller, script, outcome]: unknown[]): LoggedRun => ({
  id: String(id),
  status: status as LoggedRun["status"],
  startedAt: Number(startedAt),
  endedAt: endedAt === null ? undefined : Number(endedAt),
  caller: unpack(caller),
  script: unpack(script),
  outcome: unpack(outcome),
});

async function store(query: Query, entries: LogEntry[]): Promise<void> {
  // An upsert may touch a row only once, so keep only the latest entry for each.
  const runs = new Map(
    entries.map(({ run }) => [
      run.id,
      sql`(${run.id}, ${run.status}, ${run.startedAt}, ${run.endedAt ?? null}, ${pack(run.caller)}, ${pack(run.script)}, ${pack(run.outcome)})`,
    ]),
  );
  const calls = new Map(
    entries.flatMap(({ run, attempt, calls: made }) =>
      made.map(([position, call]) => [
        `${run.id} ${attempt} ${position}`,
        sql`(${run.id}, ${attempt}, ${position}, ${pack(call)})`,
      ]),
    ),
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
  for (const [table, rows, onConflict] of upserts) {
    const all = [...rows.values()];
    for (let start = 0; start < all.length; start += ROWS_AT_ONCE) {
      await query(
        sql`INSERT INTO ${table} VALUES ${join(all.slice(start, start + ROWS_AT_ONCE))} ON CONFLICT ${onConflict}`,
      );
    }
  }
}

export class RunLog {
  private batch: { entries: LogEntry[]; stored: Promise<void> } | undefined;
  private previous: Promise<unknown> = Promise.resolve();

  constructor(private readonly database: Database) {}

  /** Resolves once the entry is committed. Entries that arrive during a commit are grouped into the next one. */
  write(entry: LogEntry): Promise<void> {
    if (!this.batch) {
      const entries: LogEntry[] = [];
      const stored = this.previous.then(() => {
        this.batch = undefined;
        return inTransaction(this.database, (query) => store(query, entries)).catch(rethrowAsUnavailable);
      });
      this.batch = { entries, stored };
      // Under load, wait briefly so that more entries share the next commit. A lone caller never waits.
      this.previous = stored.catch(() => {}).then(() => (entries.length > 1 ? sleep(GROUP_COMMIT_MS) : undefined));
    }
    this.batch.entries.push(entry);
    return this.batch.stored;
  }

  async flushed(): Promise<void> {
    await this.previous;
  }

  async list(limit: number, { caller, statuses, after }: LogFilter = {}): Promise<LoggedRun[]> {
    const conditions = [
      caller && sql`caller = ${pack({ actor: caller.actor, tenant: caller.tenant })}`,
      statuses && sql`status IN (${join(statuses.map((status) => sql`${status}`))})`,
      after && sql`started_at <= ${after.startedAt} AND (started_at < ${after.startedAt} OR id > ${after.id})`,
    ].filter((condition) => condition !== undefined);
    const rows = await this.database.query(
      sql`SELECT ${COLUMNS} FROM tidelock_runs WHERE ${allOf(conditions)} ORDER BY started_at DESC, id LIMIT ${limit}`,
    );
    return rows.map(fromRow);
  }

  /** The callers with the most recent runs. */
  async callers(): Promise<LoggedCaller[]> {
    const rows = await this.database.query(
      sql`SELECT caller FROM tidelock_runs GROUP BY caller ORDER BY max(started_at) DESC LIMIT ${MAX_CALLERS}`,
    );
    return rows.map(([caller]) => unpack(caller));
  }

  async get(id: string): Promise<(LoggedRun & { calls: (LoggedCall & { attempt: number })[] }) | undefined> {
    const [run] = (await this.database.query(sql`SELECT ${COLUMNS} FROM tidelock_runs WHERE id = ${id}`)).map(fromRow);
    const calls = await this.database.query(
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
    await inTransaction(this.database, (query) => query(sql`DELETE FROM tidelock_runs WHERE started_at < ${before}`));
  }
}
