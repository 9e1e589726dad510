import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { withTimeout } from "../base/concurrency.js";
import { CallError, type PendingWrite, TransientError } from "../base/errors.js";
import { quote } from "../base/suggest.js";
import { actorId, type Caller, ownerOf, parseOwner } from "../catalog/caller.js";
import type { Rule } from "../catalog/rules.js";
import type { Run } from "../run/run.js";
import type { Approval, ApprovalState, Approvals, Claim, DecisionRecord } from "../store/approvals.js";
import type { LogFilter, LoggedCaller, RunLog } from "../store/run-log.js";
import type { Standing } from "./approvers.js";
import { standingOf } from "./approvers.js";
import { contextOfQuestion } from "./asking.js";
import type { Notifier } from "./notifier.js";
import { loggedCaller } from "./recorder.js";
import type { RunInfo } from "./run-info.js";
import { asLogged, infoOf, loggedAs, questionIdOf } from "./run-info.js";

/** The options of `approve` and `decline`. */
export interface DecisionOptions {
  /** The `question` of the run as it was shown. If the run now asks another, the decision is a `conflict`. */
  question?: string;
  /** Who decides. They are checked against `runs.approvers`. Without it, the operator decides. */
  by?: Caller;
  reason?: string;
}

/** The run log and the decisions on waiting runs. Only `by` and `approver` check a caller: the rest is the operator's. */
export interface Runs {
  /**
   * Newest first. Without a store there is no log, so only runs that wait are listed. `approver` lists the runs that
   * this caller may decide now.
   */
  list(options?: {
    limit?: number;
    waiting?: boolean;
    tenant?: string | number;
    approver?: Caller;
  }): Promise<RunInfo[]>;
  show(id: string): Promise<RunInfo | undefined>;
  /** Rejects with a `CallError` unless the run is waiting. The caller then resumes it. */
  approve(id: string, options?: DecisionOptions): Promise<RunInfo>;
  decline(id: string, options?: DecisionOptions): Promise<RunInfo>;
}

interface ApprovalSettings {
  approvalMinutes: number;
  approvers?: Rule;
  approvalUrl?: string;
}

export const MAX_REASON_LENGTH = 1000;

type RunFilter = Omit<LogFilter, "statuses"> & { status?: RunInfo["status"]; tenant?: string | number };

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
  /** The URL of the built-in page, where it is served. */
  pageUrl: string | undefined;

  constructor(
    private readonly approvals: Approvals,
    private readonly log: RunLog | undefined,
    private readonly settings: ApprovalSettings,
    private readonly notifier: Notifier | undefined,
  ) {}

  async list({ limit = 50, waiting = false, tenant, approver }: Parameters<Runs["list"]>[0] = {}): Promise<RunInfo[]> {
    if (!waiting && !approver && this.log) return this.search({ tenant }, limit);
    const isWanted = ({ owner, status }: ApprovalState) =>
      (tenant === undefined || parseOwner(owner).tenant === String(tenant)) &&
      (!approver || (status === "waiting" && this.standingOf(approver, owner) === "decide"));
    return (await this.latest(isWanted, limit)).map((approval) => infoOf(asLogged(approval), approval));
  }

  /** The runs that wait to be decided or resumed, newest first. */
  async latest(isWanted: (state: ApprovalState) => boolean, limit: number): Promise<Approval[]> {
    const found: Approval[] = [];
    for (const { id } of (await this.approvals.unsettledStates()).filter(isWanted).reverse().slice(0, limit)) {
      const approval = await this.approvals.get(id);
      if (approval) found.push(approval);
    }
    return found;
  }

  standingOf(caller: Caller, owner: string): Standing {
    return standingOf(caller, owner, this.settings.approvers);
  }

  /** Where a person decides a run, if there is such a page. */
  urlOf(id: string): string | undefined {
    return this.settings.approvalUrl?.replaceAll("{run}", id) ?? (this.pageUrl && `${this.pageUrl}/${id}`);
  }

  /** The log's runs that match, newest first. */
  async search({ status, tenant, ...filter }: RunFilter, limit: number) {
    const found: RunInfo[] = [];
    for (let { after } = filter; this.log && found.length < limit; ) {
      const page = await this.log.list(limit, { ...filter, after, statuses: status && loggedAs(status) });
      const own = page.filter(({ caller }) => tenant === undefined || caller.tenant === String(tenant));
      const decisions = await this.approvals.decisionsOf(own.map(({ id }) => id));
      const infos = await Promise.all(
        own.map(async (run) =>
          infoOf(run, run.status === "waiting" ? await this.approvals.get(run.id) : undefined, decisions.get(run.id)),
        ),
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

  approve = (id: string, options?: DecisionOptions) => this.decide(id, "approved", "library", options);
  decline = (id: string, options?: DecisionOptions) => this.decide(id, "declined", "library", options);

  async decide(
    id: string,
    decision: DecisionRecord["decision"],
    via: DecisionRecord["via"],
    options?: DecisionOptions,
  ): Promise<RunInfo> {
    // `ids.map(app.runs.approve)` passes an index here.
    const given = typeof options === "object" ? options : undefined;
    const { question, by, reason } = given ?? {};
    const approval = await this.find(id);
    // A `by` that is given but empty is most likely a person who is not signed in, and never the operator.
    const standing = given && "by" in given ? this.standingOf(by ?? {}, approval.owner) : "decide";
    if (standing === "none") throw unknownRun(id);
    if (standing === "watch")
      throw new CallError("forbidden", "You asked for this run, so someone else must decide it.");
    if (reason !== undefined && (typeof reason !== "string" || reason.length > MAX_REASON_LENGTH))
      throw new CallError("invalid_input", `A reason is text of at most ${MAX_REASON_LENGTH} characters.`);
    const isOpen = approval.status === "waiting" || (approval.status === "approved" && decision === "declined");
    if (question !== undefined && question !== questionIdOf(approval))
      throw new CallError("conflict", `The run ${quote(id)} has asked a new question since. Read that one first.`);
    const record = {
      question: questionIdOf(approval),
      decision,
      by: by && actorId(by),
      reason: reason || undefined,
      at: new Date().toISOString(),
      via,
    };
    const decided = { ...approval, decisions: [...(approval.decisions ?? []), record] };
    if (!isOpen || !(await this.approvals.move(decided, decision))) {
      throw new CallError(
        "conflict",
        `The run ${quote(id)} has already been ${approval.status === "waiting" ? "decided" : approval.status}.`,
      );
    }
    return infoOf(asLogged(approval), { ...decided, status: decision });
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

  /** Whether this question of the run is still undecided. */
  async isWaiting(id: string, round: number): Promise<boolean> {
    const [state] = await this.approvals.unsettledStates(id);
    return state?.status === "waiting" && state.round === round;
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

  async close(): Promise<void> {
    this.isClosed = true;
    await this.notifier?.close();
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
    const context = await contextOfQuestion(run, asked.pending);
    const content = { ...asked, ...context, caller: loggedCaller(caller), only: caller.only, journal: journal.content };
    const expiresAt = Date.now() + Math.round(this.settings.approvalMinutes * 60_000);
    const approval: Approval = { id: run.id, owner, status: "waiting", round, expiresAt, content };
    await this.approvals.save(approval);
    this.notifier?.send(infoOf(asLogged(approval), approval), this.urlOf(run.id));
    return this.question(run.id, asked.pending);
  }

  private question(id: string, pending: PendingWrite[]): CallError {
    const url = this.urlOf(id);
    const elsewhere = this.log ? `with \`tidelock runs approve ${id}\`` : "in the application that runs this server";
    const how = url ? `at ${url} (give the user this link)` : elsewhere;
    const who = this.settings.approvers === undefined ? "A person" : "An approver other than this user";
    const what = pending.length
      ? "the writes in `pending`"
      : "that the script now commits without the writes that they approved";
    const message = `${who} must approve ${what}, ${how}. Then call eval with resume = "${id}" and no script.`;
    return new CallError("approval_required", message, { run: id, pending, ...(url && { url }) });
  }
}
