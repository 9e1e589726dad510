// Asks the client's user for approval through MCP elicitation, and resumes the run.

import { setTimeout as sleep } from "node:timers/promises";
import type { Core } from "../app/core.js";
import type { EvalResult } from "../app/evaluator.js";
import { describePending } from "../app/question.js";
import { questionIdOf } from "../app/run-info.js";
import { withTimeout } from "../base/concurrency.js";
import { CallError, TransientError } from "../base/errors.js";
import { canonicalJson, digestOf } from "../base/json.js";
import { printable } from "../base/suggest.js";
import type { Caller } from "../catalog/caller.js";
import type { Approval } from "../store/approvals.js";
import type { Decision, Exchange, Question } from "./tool.js";

/** The checked arguments of one call of `eval`. */
export type EvalRequest = { resume: string } | { script: string; args: unknown; dryRun: boolean };

type Answer = EvalResult | { retry: unknown };

/** A 2026 client gives up on a call after ten questions, and its model would never hear what was written. */
const MAX_QUESTIONS = 8;
const LOOKUP_MS = 1000;
/** How long a call waits for a decision on the page, and how often it looks. Any replica may take that decision. */
const [PAGE_WAIT_MS, PAGE_POLL_MS] = [10 * 60_000, 500];
/** A longer question cannot be read in a dialog, so it is not asked there. */
const MAX_QUESTION_LENGTH = 200_000;
const ANSWERED =
  "This call is going on from where it stopped, and this question was settled then. Answering it again sends nothing twice.";
const DECLINED =
  "The client declined this run, so its pending writes were not made. A client may do that without asking its user.";

function textOf({ content: { pending } }: Approval): string {
  const lines = describePending(pending).map((each) => `- ${each.join("\n")}`);
  const what = pending.every(({ changes }) => changes) ? "write" : "call";
  const heading = pending.length > 1 ? `Allow these ${pending.length} ${what}s?` : `Allow this ${what}?`;
  return printable([heading, ...lines].join("\n"));
}

/** The pending writes never change within a round, so this identifies the list that was shown. */
const keyOf = (id: string, round: number) => `approval_${id.replaceAll("-", "")}_${round}`;

/**
 * One call of `eval`: runs its script, and asks the client's user each question that the run raises. Some clients
 * continue after a question by sending the call again, and replay their stored answers in order. Such a call rejoins
 * its run, and is first asked the questions that it has already answered.
 */
export class Conversation {
  /** The round of this call's first question. */
  private since: number | undefined;

  constructor(
    private readonly core: Core,
    private readonly caller: Caller,
    private readonly request: EvalRequest,
    private readonly exchange: Exchange,
  ) {}

  private get canAsk(): boolean {
    const { elicit, approvers } = this.core.settings.runs;
    return !!this.exchange.ask && elicit && approvers === undefined;
  }

  /** Whether the client can be given the page's link instead. */
  private get canLink(): boolean {
    const { settings, runService } = this.core;
    return !this.canAsk && !!this.exchange.link && settings.runs.elicit && runService.urlOf("") !== undefined;
  }

  private get name(): string {
    return digestOf(canonicalJson(this.request));
  }

  async run(): Promise<Answer> {
    const { core, caller, request, exchange } = this;
    if (exchange.reply) return this.continueRun(exchange.reply);
    const deadline = core.evaluator.newDeadline();
    let storeError: CallError | undefined;
    const unsettled =
      this.canAsk || this.canLink
        ? await core.runService.unsettled(caller).catch((error: unknown) => {
            if (!(error instanceof TransientError)) throw error;
            // The call may belong to a waiting run, whose writes it must not repeat. So it may only read.
            storeError = error;
            return [];
          })
        : [];
    const waiting = unsettled.findLast((each) => this.isOwn(each));
    if (waiting?.status === "waiting") {
      const { conversation } = waiting.content;
      this.since = exchange.callsAgain && conversation?.name === this.name ? conversation.since : waiting.round;
      return this.put(waiting, this.since);
    }
    const options = { ...caller, signal: exchange.signal };
    if (waiting || "resume" in request)
      return this.follow(
        await core.evaluator.evaluate(waiting?.id ?? (request as { resume: string }).resume, options, { deadline }),
      );
    const { script, args, dryRun } = request;
    return this.follow(
      await core.evaluator.evaluate({ kind: "eval", script, args }, { ...options, dryRun }, { deadline, storeError }),
    );
  }

  private isOwn({ id, content: { task, session, only } }: Approval): boolean {
    const { request, caller } = this;
    if ("resume" in request) return request.resume === id;
    if (request.dryRun || session || task.script !== request.script) return false;
    return canonicalJson([task.args ?? {}, only]) === canonicalJson([request.args ?? {}, caller.only]);
  }

  private async continueRun({ state, decisionOn }: NonNullable<Exchange["reply"]>): Promise<Answer> {
    const [id = "", ...numbers] = state.split(" ");
    const [round = 0, since = 0] = numbers.map(Number);
    const approval = await this.core.runService.find(id, this.caller);
    if (!this.isOwn(approval) || !(since >= 1 && since <= round && round <= approval.round))
      throw new CallError("invalid_input", "This `requestState` belongs to another call. Send the call without it.");
    this.since = since;
    if (this.canLink) return this.afterLink(id, round, decisionOn(keyOf(id, round)));
    const decision = this.canAsk ? decisionOn(keyOf(id, round)) : undefined;
    if (decision && round < approval.round && approval.status === "waiting") return this.put(approval, round + 1);
    return this.settle(id, round, decision);
  }

  /** `unasked` is the answer to return if the user dismisses the question. */
  private async put(approval: Approval, round: number, unasked?: EvalResult): Promise<Answer> {
    const { id } = approval;
    if (!this.canAsk) return this.link(approval);
    const text = round < approval.round ? ANSWERED : textOf(approval);
    const question: Question = { text, key: keyOf(id, round), state: `${id} ${round} ${this.since}` };
    const asked = text.length > MAX_QUESTION_LENGTH ? undefined : await this.exchange.ask?.(question);
    if (typeof asked === "object") return asked;
    return !asked && unasked ? unasked : this.settle(id, round, asked);
  }

  private async link({ id, round }: Approval): Promise<Answer> {
    const { runService, settings } = this.core;
    const text =
      settings.runs.approvers === undefined
        ? "These changes need your approval. Review them on this page."
        : "These changes need someone else's approval. This page shows them, and the work goes on once they are decided.";
    const question = { text, key: keyOf(id, round), state: `${id} ${round} ${this.since}` };
    const opened = await this.exchange.link?.(question, runService.urlOf(id) ?? "");
    return typeof opened === "object" ? opened : this.afterLink(id, round, opened);
  }

  /** The client's answer says only whether its user opens the link. It never decides the run. */
  private async afterLink(id: string, round: number, opened: Decision | undefined): Promise<Answer> {
    if (opened !== "approved" || !(await this.isDecided(id, round))) return this.resume(id);
    this.exchange.linkSettled?.(keyOf(id, round));
    const answer = await this.resume(id);
    return this.exchange.callsAgain && round - (this.since ?? round) + 1 >= MAX_QUESTIONS
      ? answer
      : this.follow(answer);
  }

  private async isDecided(id: string, round: number): Promise<boolean> {
    const { signal, closing } = this.exchange;
    for (const end = Date.now() + PAGE_WAIT_MS; Date.now() < end && !signal.aborted && !closing?.aborted; ) {
      if (!(await this.core.runService.isWaiting(id, round).catch(() => true))) return true;
      await sleep(PAGE_POLL_MS);
    }
    return false;
  }

  private async settle(id: string, round: number, decision: Decision | undefined): Promise<Answer> {
    const { core, caller, exchange, since = round } = this;
    if (!decision) return this.resume(id);
    // If someone has decided already, resuming says so.
    const isDecided = await core.runService
      .decide(id, decision, "client", { by: caller, question: questionIdOf({ id, round }) })
      .then(
        () => true,
        () => false,
      );
    if (exchange.callsAgain && round - since + 1 >= MAX_QUESTIONS) return this.resume(id);
    const answer = await this.resume(id, { name: this.name, since });
    if (isDecided && answer.error?.code === "approval_declined") answer.error.message = DECLINED;
    return this.follow(answer);
  }

  private resume(id: string, conversation?: Approval["content"]["conversation"]): Promise<EvalResult> {
    return this.core.evaluator.evaluate(id, { ...this.caller, signal: this.exchange.signal }, { conversation });
  }

  private async follow(answer: EvalResult): Promise<Answer> {
    const { error } = answer;
    if (!error?.run || error.code !== "approval_required" || !(this.canAsk || this.canLink)) return answer;
    // If the store fails now, the answer still says how to resume the run.
    const approval = await withTimeout(
      LOOKUP_MS,
      this.core.runService.find(error.run, this.caller),
      () => new Error("timed out"),
    ).catch(() => undefined);
    if (!approval) return answer;
    this.since ??= approval.round;
    return this.put(approval, approval.round, answer);
  }
}
