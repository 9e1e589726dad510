// Keeps the runs that wait for approval, in the store or else in memory.

import type { PendingWrite } from "../base/errors.js";
import { EMPTY, sql } from "../database/sql.js";
import type { JournalData } from "../run/journal.js";
import { MAINTENANCE_TIMEOUT_MS, type StoreClient } from "./client.js";
import { pack, unpack } from "./codec.js";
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
    journal: JournalData;
  };
}

/** The right to resume a run. Only one resume at a time has it. */
export interface Claim {
  approval: Approval;
  /** How many calls the run log has from earlier resumes under the same approval. */
  loggedCalls: number;
  /** Gives the approval back, for a resume that changed nothing. It is retried until the store answers. */
  release(): Promise<void>;
}

/** All but the content, which may be megabytes. */
export type ApprovalState = Omit<Approval, "content">;

export interface Approvals {
  save(approval: Approval): Promise<void>;
  get(id: string): Promise<Approval | undefined>;
  /** Atomic: of any number of callers on any number of replicas, one gets true. `claim` identifies a resume. */
  move(approval: Approval, to: ApprovalStatus, claim?: string): Promise<boolean>;
  /** Moves a run from `resumed` back to `approved`, if this claim is the one that resumed it. */
  release(id: string, claim: string): Promise<void>;
  countWaiting(owner: string): Promise<number>;
  /** Oldest first. */
  unsettled(owner?: string): Promise<Approval[]>;
  unsettledStates(): Promise<ApprovalState[]>;
  forgetExpired(before: number): Promise<void>;
}

const isUnsettled = ({ status, expiresAt }: Approval) =>
  (status === "waiting" || status === "approved") && expiresAt > Date.now();

export class MemoryApprovals implements Approvals {
  private readonly all = new Map<string, Approval & { claim?: string }>();

  async save(approval: Approval) {
    this.all.set(approval.id, unpack(pack(approval)));
  }

  async get(id: string) {
    return this.all.has(id) ? unpack<Approval>(pack(this.all.get(id))) : undefined;
  }

  async move({ id, round, status }: Approval, to: ApprovalStatus, claim?: string) {
    const stored = this.all.get(id);
    if (stored?.round !== round || stored.status !== status) return false;
    Object.assign(stored, { status: to, claim });
    return true;
  }

  async release(id: string, claim: string) {
    const stored = this.all.get(id);
    if (stored?.status === "resumed" && stored.claim === claim) stored.status = "approved";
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
  constructor(private readonly client: StoreClient) {}

  async save({ id, owner, status, round, expiresAt, content }: Approval) {
    await this.client.write(sql`INSERT INTO tidelock_approvals (${COLUMNS}) VALUES (${id}, ${owner}, ${status}, ${round}, ${expiresAt}, ${pack(content)})
      ON CONFLICT (id) DO UPDATE SET status = excluded.status, round = excluded.round, expires_at = excluded.expires_at, content = excluded.content`);
  }

  async get(id: string) {
    return (await this.client.query(sql`SELECT ${COLUMNS} FROM tidelock_approvals WHERE id = ${id}`)).map(fromRow)[0];
  }

  async release(id: string, claim: string) {
    // The claim is tested in SET and not in WHERE, so that this waits for a claim that is still being committed.
    await this.client.write(sql`UPDATE tidelock_approvals
      SET status = CASE WHEN status = 'resumed' AND claim = ${claim} THEN 'approved' ELSE status END WHERE id = ${id}`);
  }

  async move({ id, round, status }: Approval, to: ApprovalStatus, claim?: string) {
    const moved = await this.client.write(
      sql`UPDATE tidelock_approvals SET status = ${to}, claim = ${claim ?? null}
        WHERE id = ${id} AND round = ${round} AND status = ${status} RETURNING id`,
    );
    return moved.length > 0;
  }

  async countWaiting(owner: string) {
    return Number(
      (
        await this.client.query(
          sql`SELECT count(*) FROM tidelock_approvals WHERE owner = ${owner} AND ${unsettledNow()}`,
        )
      )[0]?.[0],
    );
  }

  async unsettled(owner?: string) {
    const owned = owner === undefined ? EMPTY : sql`AND owner = ${owner}`;
    return (
      await this.client.query(
        sql`SELECT ${COLUMNS} FROM tidelock_approvals WHERE ${unsettledNow()} ${owned} ORDER BY expires_at`,
      )
    ).map(fromRow);
  }

  async unsettledStates() {
    const rows = await this.client.query(
      sql`SELECT id, owner, status, round, expires_at, 'null' AS content FROM tidelock_approvals WHERE ${unsettledNow()} ORDER BY expires_at`,
    );
    return rows.map(fromRow);
  }

  async forgetExpired(before: number) {
    await this.client.write(sql`DELETE FROM tidelock_approvals WHERE expires_at < ${before}`, MAINTENANCE_TIMEOUT_MS);
  }
}
