import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { withTimeout } from "../base/concurrency.js";
import { CallError, type PendingWrite, TransientError } from "../base/errors.js";
import { quote } from "../base/suggest.js";
import { type Caller, ownerOf } from "../catalog/caller.js";
import type { Run } from "../run/run.js";
import type { Approval, ApprovalState, Approvals, Claim } from "../store/approvals.js";
import type { LogFilter, LoggedCaller, RunLog } from "../store/run-log.js";
import { loggedCaller } from "./recorder.js";
import type { RunInfo } from "./run-info.js";
import { asLogged, infoOf, loggedAs } from "./run-info.js";

/** The run log and the decisions on waiting runs. It is the operator's: nothing here checks a caller. */
export interface Runs {
  /** Newest first. Without a store there is no log, so only runs that wait are listed. */
  list(options?: { limit?: number; waiting?: boolean }): Promise<RunInfo[]>;
  show(id: string): Promise<RunInfo | undefined>;
  /** Rejects with a `CallError` unless the run is waiting. The caller then resumes it. */
  approve(id: string): Promise<RunInfo>;
  decline(id: string): Promise<RunInfo>;
}

const RELEASE_RETRY_MS = 500;
const MAX_WAITING_PER_CALLER = 100;
const isId = (id: string) => /^[\w-]{1,64}$/.test(id);
const unknownRun = (id: string) =>
  new CallError(
    "not_found",
    `There is no waiting run ${quote(id)}. Only its own caller can resume one. If it has expired, send the script again.`,
  );
const alreadyResumed = (id: string) =>
  new CallError("conflict", `The run ${quote(id)} has already been resumed. An approval is used once.`);

export class RunService implements Runs {
  /** The approvals that are being given back, by run. */
  private readonly releases = new Map<string, Promise<void>>();
  private isClosed = false;

  constructor(
    private readonly approvals: Approvals,
    private readonly log: RunLog | undefined,
    private readonly lifetimeMs: number,
  ) {}

  async list({ limit = 50, waiting = false } = {}): Promise<RunInfo[]> {
    if (!waiting && this.log) return this.search({}, limit);
    const latest = (await this.approvals.unsettled()).reverse().slice(0, limit);
    return latest.map((approval) => infoOf(asLogged(approval), approval));
  }

  /** The log's runs that match, newest first. */
  async search({ status, ...filter }: Omit<LogFilter, "statuses"> & Partial<Pick<RunInfo, "status">>, limit: number) {
    const found: RunInfo[] = [];
    for (let { after } = filter; this.log && found.length < limit; ) {
      const page = await this.log.list(limit, { ...filter, after, statuses: status && loggedAs(status) });
      const infos = await Promise.all(
        page.map(async (run) => infoOf(run, run.status === "waiting" ? await this.approvals.get(run.id) : undefined)),
      );
      found.push(...infos.filter((info) => !status || info.status === status));
      if (page.length < limit) break;
      after = page.at(-1);
    }
    return found.slice(0, limit);
  }

  async callers(): Promise<LoggedCaller[]> {
    return (await this.log?.callers()) ?? [];
  }

  async show(id: string): Promise<RunInfo | undefined> {
    if (!isId(id)) return undefined;
    const logged = await this.log?.get(id);
    const approval = await this.approvals.get(id);
    const run = logged ?? (approval && asLogged(approval));
    return run && { ...infoOf(run, approval), calls: logged?.calls };
  }

  approve = (id: string) => this.decide(id, "approved");
  decline = (id: string) => this.decide(id, "declined");

  /** With `asked`, the decision holds only for that caller and that question. */
  async decide(
    id: string,
    decision: "approved" | "declined",
    asked?: { caller?: Caller; round: number },
  ): Promise<RunInfo> {
    const approval = await this.find(id, asked?.caller);
    const isOpen = approval.status === "waiting" || (approval.status === "approved" && decision === "declined");
    if (asked && asked.round !== approval.round)
      throw new CallError("conflict", `The run ${quote(id)} has asked a new question since. Read that one first.`);
    if (!isOpen || !(await this.approvals.move(approval, decision))) {
      throw new CallError(
        "conflict",
        `The run ${quote(id)} has already been ${approval.status === "waiting" ? "decided" : approval.status}.`,
      );
    }
    return infoOf(asLogged(approval), { ...approval, status: decision });
  }

  /** Another caller's run is reported as not found. */
  async find(id: string, caller?: Caller): Promise<Approval> {
    const releasing = this.releases.get(id);
    if (releasing)
      await withTimeout(
        4 * RELEASE_RETRY_MS,
        releasing,
        () => new TransientError("unavailable", "The store cannot be reached."),
      );
    const approval = isId(id) ? await this.approvals.get(id) : undefined;
    if (!approval || approval.expiresAt <= Date.now() || (caller && approval.owner !== ownerOf(caller)))
      throw unknownRun(id);
    return approval;
  }

  unsettled(caller: Caller): Promise<Approval[]> {
    return this.approvals.unsettled(ownerOf(caller));
  }

  unsettledStates(): Promise<ApprovalState[]> {
    return this.approvals.unsettledStates();
  }

  /** Takes the approval within `timeoutMs`. Rejects with the error for the caller if there is none to take. */
  async claim(approval: Approval, timeoutMs: number): Promise<Claim> {
    const { id, status, round, content } = approval;
    if (status === "waiting") throw this.question(id, content.pending);
    if (status === "declined")
      throw new CallError("approval_declined", "This run was declined, so its pending writes were not made.");
    if (status === "resumed") throw alreadyResumed(id);
    const token = randomUUID();
    const claiming = Promise.all([this.approvals.move(approval, "resumed", token), this.log?.countCalls(id, round)]);
    const release = () => this.release(approval, token);
    const late = () => new TransientError("unavailable", "The store did not answer in time.");
    const [isClaimed, loggedCalls = 0] = await withTimeout(timeoutMs, claiming, late).catch((error: unknown) => {
      // The store may have taken the claim, although its reply was lost.
      void claiming.then(release, release);
      throw error;
    });
    if (!isClaimed) throw alreadyResumed(id);
    return { approval, loggedCalls, release };
  }

  close(): void {
    this.isClosed = true;
  }

  private release({ id, expiresAt }: Approval, token: string): Promise<void> {
    const releasing = (async () => {
      while (!this.isClosed && Date.now() < expiresAt) {
        try {
          return await this.approvals.release(id, token);
        } catch {
          await sleep(RELEASE_RETRY_MS, undefined, { ref: false });
        }
      }
    })().finally(() => this.releases.delete(id));
    this.releases.set(id, releasing);
    return releasing;
  }

  /** Stores a run that waits for approval, and returns the error that tells its caller so. */
  async suspendForApproval(
    run: Run,
    round: number,
    asked: Omit<Approval["content"], "caller" | "only" | "journal">,
  ): Promise<CallError> {
    const { caller, journal } = run.settings;
    const owner = ownerOf(caller);
    if (round === 1 && (await this.approvals.countWaiting(owner)) >= MAX_WAITING_PER_CALLER) {
      return new CallError(
        "busy",
        `You already have ${MAX_WAITING_PER_CALLER} runs waiting for approval. Retry when some are settled.`,
      );
    }
    const gated = new Set(asked.pending.map(({ call }) => call));
    const ungated = run.transaction
      .summary()
      .flatMap(({ call, count, status }) => (status === "rolled_back" && !gated.has(call) ? { call, count } : []));
    const content = { ...asked, ungated, caller: loggedCaller(caller), only: caller.only, journal: journal.content };
    await this.approvals.save({
      id: run.id,
      owner,
      status: "waiting",
      round,
      expiresAt: Date.now() + this.lifetimeMs,
      content,
    });
    return this.question(run.id, asked.pending);
  }

  private question(id: string, pending: PendingWrite[]): CallError {
    const how = this.log ? `with \`tidelock runs approve ${id}\`` : "in the application that runs this server";
    const what = pending.length
      ? "the writes in `pending`"
      : "that the script now commits without the writes that they approved";
    const message = `A person must approve ${what}, ${how}. Then call eval with resume = "${id}" and no script.`;
    return new CallError("approval_required", message, { run: id, pending });
  }
}
