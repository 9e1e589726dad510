// Keeps the runs that wait for approval, in the store or else in memory.

import type { PendingWrite } from "../base/errors.js";
import { EMPTY, join, sql } from "../database/sql.js";
import type { JournalData } from "../run/journal.js";
import { MAINTENANCE_TIMEOUT_MS, type StoreClient } from "./client.js";
import { pack, unpack } from "./codec.js";
import type { LoggedCaller } from "./run-log.js";

export type ApprovalStatus = "waiting" | "approved" | "declined" | "resumed";

/** Who decided one of a run's questions, when, why and by which way. */
export interface DecisionRecord {
  question: string;
  decision: "approved" | "declined";
  /** The actor's id. Absent for the operator. */
  by?: string;
  reason?: string;
  at: string;
  /** `page` is the page at `/approvals`, and `client` is the requester's MCP client. */
  via: "library" | "cli" | "console" | "page" | "client";
}

/** A run that has asked a person. It holds who the caller is, and nothing that they could act with. */
export interface Approval {
  id: string;
  owner: string;
  status: ApprovalStatus;
  /** Counts the run's questions, so that an answer to one never settles the next. */
  round: number;
  expiresAt: number;
  /** Those of all its questions, oldest first. */
  decisions?: DecisionRecord[];
  content: {
    caller: LoggedCaller;
    /** The actor's `name` or `email`, for the person who decides. */
    callerName?: string;
    /** The descriptions of the pending calls that are no table's. */
    descriptions?: Record<string, string>;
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
  /**
   * Atomic: of any number of callers on any number of replicas, one gets true. It also stores the approval's
   * `decisions`. `claim` identifies a resume.
   */
  move(approval: Approval, to: ApprovalStatus, claim?: string): Promise<boolean>;
  /** Moves a run from `resumed` back to `approved`, if this claim is the one that resumed it. */
  release(id: string, claim: string): Promise<void>;
  decisionsOf(ids: string[]): Promise<Map<string, DecisionRecord[] | undefined>>;
  countWaiting(owner: string): Promise<number>;
  /** Oldest first. */
  unsettled(owner?: string): Promise<Approval[]>;
  unsettledStates(id?: string): Promise<ApprovalState[]>;
  forgetExpired(before: number): Promise<void>;
}

const isUnsettled = ({ status, expiresAt }: Approval) =>
  (status === "waiting" || status === "approved") && expiresAt > Date.now();

export class MemoryApprovals implements Approvals {
  private readonly all = new Map<string, Approval & { claim?: string }>();

  async save(approval: Approval) {
    this.all.set(approval.id, unpack(pack({ ...approval, decisions: this.all.get(approval.id)?.decisions })));
  }

  async decisionsOf(ids: string[]) {
    return new Map(ids.map((id) => [id, this.all.get(id)?.decisions]));
  }

  async get(id: string) {
    return this.all.has(id) ? unpack<Approval>(pack(this.all.get(id))) : undefined;
  }

  async move({ id, round, status, decisions = [] }: Approval, to: ApprovalStatus, claim?: string) {
    const stored = this.all.get(id);
    if (stored?.round !== round || stored.status !== status) return false;
    Object.assign(stored, { status: to, claim, decisions });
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

  unsettledStates = async (id?: string) =>
    (await this.unsettled()).filter((each) => id === undefined || each.id === id);

  async forgetExpired(before: number) {
    for (const { id, expiresAt } of this.all.values()) if (expiresAt < before) this.all.delete(id);
  }
}

const COLUMNS = sql`id, owner, status, round, expires_at, content`;
const decisionsIn = (stored: unknown) => (stored ? unpack<DecisionRecord[]>(stored) : undefined);
const IDS_AT_ONCE = 500;
const unsettledNow = () => sql`status IN ('waiting', 'approved') AND expires_at > ${Date.now()}`;

const fromRow = ([id, owner, status, round, expiresAt, content, decisions]: unknown[]): Approval => ({
  id: String(id),
  owner: String(owner),
  status: status as ApprovalStatus,
  round: Number(round),
  expiresAt: Number(expiresAt),
  content: unpack(content),
  decisions: decisionsIn(decisions),
});

export class StoredApprovals implements Approvals {
  constructor(private readonly client: StoreClient) {}

  async save({ id, owner, status, round, expiresAt, content }: Approval) {
    await this.client.write(sql`INSERT INTO tidelock_approvals (${COLUMNS}) VALUES (${id}, ${owner}, ${status}, ${round}, ${expiresAt}, ${pack(content)})
      ON CONFLICT (id) DO UPDATE SET status = excluded.status, round = excluded.round, expires_at = excluded.expires_at, content = excluded.content`);
  }

  async get(id: string) {
    return (await this.client.query(sql`SELECT ${COLUMNS}, decisions FROM tidelock_approvals WHERE id = ${id}`)).map(
      fromRow,
    )[0];
  }

  async decisionsOf(ids: string[]) {
    const found = new Map<string, DecisionRecord[] | undefined>();
    for (let start = 0; start < ids.length; start += IDS_AT_ONCE) {
      const list = join(ids.slice(start, start + IDS_AT_ONCE));
      for (const [id, decisions] of await this.client.query(
        sql`SELECT id, decisions FROM tidelock_approvals WHERE id IN (${list})`,
      ))
        found.set(String(id), decisionsIn(decisions));
    }
    return found;
  }

  async release(id: string, claim: string) {
    // The claim is tested in SET and not in WHERE, so that this waits for a claim that is still being committed.
    await this.client.write(sql`UPDATE tidelock_approvals
      SET status = CASE WHEN status = 'resumed' AND claim = ${claim} THEN 'approved' ELSE status END WHERE id = ${id}`);
  }

  async move({ id, round, status, decisions = [] }: Approval, to: ApprovalStatus, claim?: string) {
    const moved = await this.client.write(
      sql`UPDATE tidelock_approvals SET status = ${to}, claim = ${claim ?? null}, decisions = ${pack(decisions)}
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
        sql`SELECT ${COLUMNS}, decisions FROM tidelock_approvals WHERE ${unsettledNow()} ${owned} ORDER BY expires_at`,
      )
    ).map(fromRow);
  }

  async unsettledStates(id?: string) {
    const rows = await this.client.query(
      sql`SELECT id, owner, status, round, expires_at, 'null' AS content FROM tidelock_approvals
        WHERE ${unsettledNow()} ${id === undefined ? EMPTY : sql`AND id = ${id}`} ORDER BY expires_at`,
    );
    return rows.map(fromRow);
  }

  async forgetExpired(before: number) {
    await this.client.write(sql`DELETE FROM tidelock_approvals WHERE expires_at < ${before}`, MAINTENANCE_TIMEOUT_MS);
  }
}
