import type { Core } from "../app/core.js";
import type { Task } from "../app/execution.js";
import { displayValue, givenIn, NO_WRITES_LEFT, UNREADABLE, valuesOf } from "../app/question.js";
import { scriptOf } from "../app/recorder.js";
import type { Change, PendingWrite } from "../base/errors.js";
import { ownValue, stringifyJson } from "../base/json.js";
import { BoundedMap } from "../base/memo.js";
import type { Approval } from "../store/approvals.js";

const MAX_LISTED = 500;

function rowOf({ resource, action, key, before, after }: Change, isGiven: (name: string) => boolean) {
  const names = [...new Set([...Object.keys(before ?? {}), ...Object.keys(after ?? {})])];
  return {
    resource,
    action,
    key: valuesOf(Object.entries(key)),
    fields: names.map((name) => ({
      name,
      before: before && displayValue(ownValue(before, name)),
      after: after && displayValue(ownValue(after, name)),
      isGenerated: !!after && !isGiven(name),
    })),
  };
}

function writeOf(write: PendingWrite) {
  const { call, input, rows, changes } = write;
  const isGiven = givenIn(write);
  return {
    call,
    input: rows === undefined ? stringifyJson(input ?? {}) : undefined,
    note: changes?.length === 0 ? UNREADABLE : undefined,
    rows: (changes ?? []).map((change, index) => {
      const own = index === 0 ? isGiven : undefined;
      return { ...rowOf(change, own ?? (() => true)), isCascade: !own };
    }),
  };
}

const summaryOf = ({ content }: Approval) => ({
  ...content.caller,
  startedAt: content.journal.startedAt,
  calls: [...new Set(content.pending.map(({ call }) => call))],
});

/** The page asks every few seconds, and a question never changes, so each is read from the store once. */
const summaries = new BoundedMap<string, ReturnType<typeof summaryOf>>(2 * MAX_LISTED);

/** The runs that wait for a person, or to be resumed. Those that nobody has answered come first, oldest first. */
export async function openQuestions({ runService }: Core) {
  const all = await runService.unsettledStates();
  const unanswered = all.filter(({ status }) => status === "waiting");
  const questions = [];
  for (const { id, round, status } of [...unanswered, ...all.filter((each) => each.status !== "waiting")].slice(
    0,
    MAX_LISTED,
  )) {
    const key = `${id} ${round}`;
    const summary = summaries.get(key) ?? (await runService.find(id).then(summaryOf, () => undefined));
    if (!summary) continue;
    summaries.set(key, summary);
    questions.push({ id, round, status, ...summary });
  }
  return { unanswered: unanswered.length, unlisted: Math.max(0, all.length - MAX_LISTED), questions };
}

/** Values are put in words here, so that the page shows what `runs show` and a client's prompt do. */
export async function questionOf({ runService }: Core, id: string) {
  const approval = await runService.find(id);
  const { round, status, expiresAt } = approval;
  const { task, pending, journal, ungated = [] } = approval.content;
  return {
    id,
    round,
    status,
    expiresAt,
    ungated,
    ...summaryOf(approval),
    script: scriptOf(task as Task),
    args: task.args === undefined ? undefined : stringifyJson(task.args),
    note: pending.length ? undefined : NO_WRITES_LEFT,
    writes: pending.map(writeOf),
    sent: journal.entries.flatMap((entry) => entry.sent),
  };
}
