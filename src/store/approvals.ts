// Keeps the runs that wait for approval, in the store or else in memory.

import type { PendingWrite } from "../base/errors.js";
import { type Database, inTransaction } from "../database/database.js";
import { EMPTY, sql } from "../database/sql.js";
import type { Journal } from "../run/journal.js";
import { pack, rethrowAsUnavailable, unpack } from "./codec.js";
import type { LoggedCaller } from "./run-log.js";

export type ApprovalStatus = "waiting" | "approved" | "declined" | "resumed";

/** A run that has asked a person. It holds who the caller is, and nothing that they could act with. */
export interface Approval {
  id: string;
  owner: string;
  status: ApprovalStatus;
  /** Counts the run's questions, so that an answer to one never settles the next. */
  round: number;
  expiresAt: number;
  content: {
    caller: LoggedCaller;
    task: Record<string, unknown>;
    /** The `app.open` VM that it must go on in. */
    session?: string;
    only?: readonly string[];
    /** The MCP call that is putting its questions, and the round of the first. */
    conversation?: { name: string; since: number };
    pending: PendingWrite[];
    /** The rehearsal's writes that need no approval, and would commit with the others. */
    ungated?: { call: string; count: number }[];
    journal: Journal;
  };
}

/** All but the content, which may be megabytes. */
export type ApprovalState = Omit<Approval, "content">;

export interface Approvals {
  save(approval: Approval): Promise<void>;
  get(id: string): Promise<Approval | undefined>;
  /** Atomic: of any number of callers on any number of replicas, one gets true. */
  move(approval: Approval, to: ApprovalStatus): Promise<boolean>;
  countWaiting(owner: string): Promise<number>;
  /** Oldest first. */
  unsettled(owner?: string): Promise<Approval[]>;
  unsettledStates(): Promise<ApprovalState[]>;
  forgetExpired(before: number): Promise<void>;
}

const isUnsettled = ({ status, expiresAt }: Approval) =>
  (status === "waiting" || status === "approved") && expiresAt > Date.now();

export class MemoryApprovals implements Approvals {
  private readonly all = new Map<string, Approval>();

  async save(approval: Approval) {
    this.all.set(approval.id, unpack(pack(approval)));
  }

  async get(id: string) {
    return this.all.has(id) ? unpack<Approval>(pack(this.all.get(id))) : undefined;
  }

  async move({ id, round, status }: Approval, to: ApprovalStatus) {
    const stored = this.all.get(id);
    if (stored?.round !== round || stored.status !== status) return false;
    stored.status = to;
    return true;
  }

  async countWaiting(owner: string) {
    return (await this.unsettled(owner)).length;
  }

  async unsettled(owner?: string) {
    return [...this.all.values()].filter((each) => isUnsettled(each) && (owner === undefined || each.owner === owner));
  }

  unsettledStates = () => this.unsettled();

  async forgetExpired(before: number) {
    for (const { id, expiresAt } of this.all.values()) if (expiresAt < before) this.all.delete(id);
  }
}

const COLUMNS = sql`id, owner, status, round, expires_at, content`;
const unsettledNow = () => sql`status IN ('waiting', 'approved') AND expires_at > ${Date.now()}`;

const fromRow = ([id, owner, status, round, expiresAt, content]: unknown[]): Approval => ({
  id: String(id),
  owner: String(owner),
  status: status as ApprovalStatus,
  round: Number(round),
  expiresAt: Number(expiresAt),
  content: unpack(content),
});

export class StoredApprovals implements Approvals {
  constructor(private readonly database: Database) {}

  private read = (statement: ReturnType<typeof sql>) => this.database.query(statement).catch(rethrowAsUnavailable);
  private write = (statement: ReturnType<typeof sql>) =>
    inTransaction(this.database, (query) => query(statement)).catch(rethrowAsUnavailable);

  async save({ id, owner, status, round, expiresAt, content }: Approval) {
    await this.write(sql`INSERT INTO tidelock_approvals (${COLUMNS}) VALUES (${id}, ${owner}, ${status}, ${round}, ${expiresAt}, ${pack(content)})
      ON CONFLICT (id) DO UPDATE SET status = excluded.status, round = excluded.round, expires_at = excluded.expires_at, content = excluded.content`);
  }

  async get(id: string) {
    return (await this.read(sql`SELECT ${COLUMNS} FROM tidelock_approvals WHERE id = ${id}`)).map(fromRow)[0];
  }

  async move({ id, round, status }: Approval, to: ApprovalStatus) {
    const moved = await this.write(
      sql`UPDATE tidelock_approvals SET status = ${to} WHERE id = ${id} AND round = ${round} AND status = ${status} RETURNING id`,
    );
    return moved.length > 0;
  }

  async countWaiting(owner: string) {
    return Number(
      (
        await this.read(sql`SELECT count(*) FROM tidelock_approvals WHERE owner = ${owner} AND ${unsettledNow()}`)
      )[0]?.[0],
    );
  }

  async unsettled(owner?: string) {
    const owned = owner === undefined ? EMPTY : sql`AND owner = ${owner}`;
    return (
      await this.read(
        sql`SELECT ${COLUMNS} FROM tidelock_approvals WHERE ${unsettledNow()} ${owned} ORDER BY expires_at`,
      )
    ).map(fromRow);
  }

  async unsettledStates() {
    const rows = await this.read(
      sql`SELECT id, owner, status, round, expires_at, 'null' AS content FROM tidelock_approvals WHERE ${unsettledNow()} ORDER BY expires_at`,
    );
    return rows.map(fromRow);
  }

  async forgetExpired(before: number) {
    await this.write(sql`DELETE FROM tidelock_approvals WHERE expires_at < ${before}`);
  }
}
