// Puts a stored question in words, for the console and the approvals page.

import type { Change, PendingWrite } from "../base/errors.js";
import type { Fields } from "../base/json.js";
import { asRecord, stringifyJson } from "../base/json.js";
import { memo } from "../base/memo.js";
import { quote } from "../base/suggest.js";
import type { Approval } from "../store/approvals.js";
import type { CellView, QuestionView, TableView } from "../ui/question-view.js";
import { counted } from "../ui/words.js";
import type { Task } from "./execution.js";
import { describeDecision, displayValue, givenIn, givenValues, NO_WRITES_LEFT, UNREADABLE } from "./question.js";
import { questionIdOf, scriptOf } from "./run-info.js";

const MAX_ROWS_IN_TABLE = 5000;
const VERBS = { delete: "Delete", update: "Change", create: "Create" };
const CONTINUES =
  "An input that is not shown gets its default. The script then goes on, and may make writes that need no approval.";
/** Deletes come first, so that one cannot hide among thousands of creates. */
const ORDER = Object.keys(VERBS);

interface ShownChange extends Change {
  isCascade: boolean;
  isGiven(name: string): boolean;
}

function changesOf(write: PendingWrite): ShownChange[] {
  const isGiven = givenIn(write);
  return (write.changes ?? []).map((change, index) => {
    const own = index === 0 ? isGiven : undefined;
    if (!own) return { ...change, isCascade: true, isGiven: () => true };
    if (change.action === "delete") return { ...change, isCascade: false, isGiven: own };
    // A change leaves out what the requester may not read, but the approver must see all that the script sets.
    const unseen = Object.entries(givenValues(write)).filter(
      ([name]) => !Object.hasOwn({ ...change.key, ...change.after }, name),
    );
    return { ...change, after: { ...change.after, ...Object.fromEntries(unseen) }, isCascade: false, isGiven: own };
  });
}

function cellOf({ key, before = {}, after = {}, isGiven, action }: ShownChange, name: string): CellView {
  const shown = (row: Fields) => (Object.hasOwn(row, name) ? displayValue(row[name]) : undefined);
  const isGenerated = Object.hasOwn(after, name) && !isGiven(name);
  if (action === "update" && Object.hasOwn(after, name))
    return { before: shown(before), after: shown(after), isGenerated };
  return { after: shown(after) ?? shown(before) ?? shown(key), isGenerated };
}

function tableOf(resource: string, changes: ShownChange[]): TableView {
  const shown = changes.slice(0, MAX_ROWS_IN_TABLE);
  const columns = [...new Set(shown.flatMap(({ key, before, after }) => Object.keys({ ...key, ...before, ...after })))];
  const rows = shown.map((change) => ({
    action: change.action,
    isCascade: change.isCascade,
    cells: columns.map((name) => cellOf(change, name)),
  }));
  return { resource, columns, rows, omitted: changes.length - shown.length };
}

function groupedBy<T>(items: T[], keyOf: (item: T) => string): [string, T[]][] {
  const groups = new Map<string, T[]>();
  for (const item of items) memo(groups, keyOf(item), () => []).push(item);
  return [...groups];
}

const countsOf = (writes: { call: string; count: number }[]) =>
  writes.map(({ call, count }) => `${quote(call)} × ${count}`).join(", ");

export function viewOf(approval: Approval): QuestionView {
  const { id, round, status, expiresAt, decisions = [] } = approval;
  const { task, pending, journal, caller, callerName, ungated = [], descriptions = {} } = approval.content;
  const changes = pending.flatMap(changesOf).sort((a, b) => ORDER.indexOf(a.action) - ORDER.indexOf(b.action));
  const others = pending.filter(
    (write) => !write.changes || (write.rows === undefined && !givenIn(write)) || !write.changes.length,
  );
  const sent = journal.entries.flatMap((entry) => entry.sent).filter((write) => write.status !== "failed");
  const sentenceOf = ({ action, resource, isCascade }: ShownChange) =>
    `${VERBS[action]} # in ${quote(resource)}${isCascade ? ", by cascade" : ""}.`;
  return {
    id,
    round,
    status,
    expiresAt,
    question: questionIdOf(approval),
    requester: { ...caller, displayName: callerName },
    summary: [
      ...groupedBy(changes, sentenceOf).map(([sentence, { length }]) => sentence.replace("#", counted(length, "row"))),
      ...groupedBy(others, ({ call }) => call).map(
        ([call, { length }]) => `Call ${quote(call)}${length > 1 ? ` ${length} times` : ""}.`,
      ),
    ],
    notes: [
      pending.length === 0 && NO_WRITES_LEFT,
      ungated.length > 0 &&
        `The script also makes writes that need no approval, and they commit with these: ${countsOf(ungated)}.`,
      pending.some((write) => !write.changes) && CONTINUES,
      sent.length > 0 && `These have already gone out, and cannot be undone: ${countsOf(sent)}.`,
    ].filter((note) => note !== false),
    tables: groupedBy(changes, ({ resource }) => resource).map(([resource, own]) => tableOf(resource, own)),
    calls: others.map(({ call, input, changes: rows }) => ({
      call,
      description: rows ? UNREADABLE : descriptions[call],
      inputs: Object.entries(asRecord(input ?? {}) ?? { input }).map(([name, value]) => [name, displayValue(value)]),
    })),
    decisions: decisions.map((each) => ({ at: each.at, text: describeDecision(each) })),
    script: scriptOf(task as Task),
    args: task.args === undefined ? undefined : stringifyJson(task.args),
  };
}
