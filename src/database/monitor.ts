// Logs each outage of a database once, with its cause, and probes the database for `/readyz`.

import { withTimeoutSignal } from "../base/concurrency.js";
import type { Logger } from "../base/logger.js";
import { BoundedMap } from "../base/memo.js";
import { type Database, DatabaseError, noReply } from "./database.js";
import type { Sql } from "./sql.js";

const PROBE_TIMEOUT_MS = 2000;
const REPEAT_WARNING_MS = 60_000;

export type Access = "read" | "write";

export class DatabaseMonitor {
  /** Reads and writes are tracked apart, since a full disk or a lock may stop only writes. */
  private readonly failing = new Set<Access>();
  private readonly warnedAt = new BoundedMap<string, number>(100);
  private probing: Promise<boolean> | undefined;

  constructor(
    readonly name: string,
    private readonly database: Database,
    private readonly logger: Logger,
    private readonly probeStatement: Sql = database.probeStatement,
  ) {}

  /** Logs the error if it comes from the database's state or settings, and not from the statement. */
  failed(error: unknown, access: Access): void {
    if (!(error instanceof DatabaseError)) return;
    const fields = { source: this.name, error: error.message, code: error.details.code };
    if (error.kind === "unavailable" || error.kind === "commit_unknown") {
      if (this.failing.size === 0) this.logger.error(fields, "a database is unavailable");
      this.failing.add(access);
    } else if (
      error.details.reason &&
      Date.now() - (this.warnedAt.get(error.details.reason) ?? 0) > REPEAT_WARNING_MS
    ) {
      this.warnedAt.set(error.details.reason, Date.now());
      this.logger.warn(fields, "a database refuses statements");
    }
  }

  succeeded(access: Access): void {
    if (this.failing.size === 0) return;
    this.failing.delete("read");
    this.failing.delete(access);
    if (this.failing.size === 0) this.logger.info({ source: this.name }, "a database is available again");
  }

  /** Whether the database answers now. Concurrent callers share one query. */
  probe(): Promise<boolean> {
    const query = (signal: AbortSignal) => this.database.query(this.probeStatement, signal);
    this.probing ??= withTimeoutSignal(PROBE_TIMEOUT_MS, () => noReply(PROBE_TIMEOUT_MS), query)
      .then(
        () => this.succeeded("read") ?? true,
        (error: unknown) => this.failed(error, "read") ?? false,
      )
      .finally(() => {
        this.probing = undefined;
      });
    return this.probing;
  }
}
