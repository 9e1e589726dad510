import type { Core } from "../app/core.js";
import { BoundedMap } from "../base/memo.js";
import type { Approval } from "../store/approvals.js";

const MAX_LISTED = 500;

const summaryOf = ({ content }: Approval) => ({
  ...content.caller,
  displayName: content.callerName,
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
