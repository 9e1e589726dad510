import { CallError, type ErrorInfo, type PendingWrite } from "../base/errors.js";
import { type Fields, isRecord, own } from "../base/json.js";
import { namespaceOf, words } from "../base/names.js";
import { quote } from "../base/suggest.js";
import type { Callable } from "../catalog/callable.js";
import type { Write, WriteSummary } from "./transaction.js";

/** A call that could not be undone, kept so that a replay never repeats it. */
export interface JournalEntry {
  /** Its place among the script's calls of that sort. */
  position: number;
  call: string;
  input: unknown;
  result?: unknown;
  error?: ErrorInfo;
  /** What went out with it, the calls of an action included. */
  sent: WriteSummary[];
  /**
   * The undoable writes that an action made. They were rolled back, so a replay makes them again. Among them are the
   * reads that they may rest on, each with a digest of what it `saw`.
   */
  redo: { call: string; input: unknown; key?: Fields; saw?: string }[];
}

/** All that a run needs to take the same path again. It is stored, so it holds nothing of the caller. */
export interface JournalData {
  seed: number;
  startedAt: number;
  /** The clock readings of each step of Lua, as pairs of a time and how often it was read. */
  clock: Record<string, number[]>;
  entries: JournalEntry[];
  approved: PendingWrite[];
  /** The keys that each create callable generated, in order. */
  keys: Record<string, Fields[]>;
}

export function freshJournal(): JournalData {
  const seed = Math.floor(Math.random() * Number.MAX_SAFE_INTEGER);
  return { seed, startedAt: Date.now(), clock: {}, entries: [], approved: [], keys: {} };
}

type Equivalent = (before: unknown, now: unknown, key: string) => boolean;

function same(before: unknown, now: unknown, equivalent?: Equivalent, key = ""): boolean {
  if (Array.isArray(before) && Array.isArray(now)) {
    return before.length === now.length && before.every((item, index) => same(item, now[index], equivalent, key));
  }
  if (isRecord(before) && isRecord(now)) {
    const keys = new Set([...Object.keys(before), ...Object.keys(now)]);
    return [...keys].every((name) => same(own(before, name), own(now, name), equivalent, name));
  }
  return before === now || (equivalent?.(before, now, key) ?? false);
}

const KEY_WORDS = ["id", "key", "pk", "ref", "reference", "uuid"];

/**
 * Whether an input is meant for a key of this resource. Otherwise a script could pass a new key off as an amount,
 * and change it after the approval. Where the callable does not say, the input's name must.
 */
function takesKey(callable: Callable, input: string, resource: string): boolean {
  if (callable.holdsKey) return callable.holdsKey(input, resource);
  const singular = (word: string) => word.replace(/s$/, "");
  const fitting = [...KEY_WORDS, ...words(resource.slice(resource.indexOf(".") + 1))].map(singular);
  return words(input).some((word) => fitting.includes(singular(word)));
}

/** An action's calls that a replay must make: its writes that still stand, and the reads of what they change. */
export function toRedo(calls: (JournalEntry["redo"][number] & { write?: Write })[]): JournalEntry["redo"] {
  const standing = calls.filter(({ write }) => !write || write.status === "open");
  const changes = (later: (typeof calls)[number], read: string) =>
    later.write && !later.call.endsWith(".create") && namespaceOf(later.call) === namespaceOf(read);
  return standing
    .filter(({ call, write }, index) => write || standing.slice(index).some((later) => changes(later, call)))
    .map(({ write: _write, ...each }) => each);
}

/** Decides, for one attempt at a run, what is approved, what must be asked, and what has already happened. */
export class Journal {
  private readonly unusedApprovals: PendingWrite[];
  private readonly unreplayed: Map<number, JournalEntry>;
  private readonly questions: { pending: PendingWrite; write?: Write }[] = [];
  private readonly rehearsedKeys: JournalData["keys"];
  private readonly renewedKeys: { of: string; before: unknown; now: unknown }[] = [];
  private positions = 0;

  constructor(readonly data: JournalData) {
    this.unusedApprovals = [...data.approved];
    this.unreplayed = new Map(data.entries.map((entry) => [entry.position, entry]));
    this.rehearsedKeys = data.keys;
    data.keys = {};
  }

  /** Gated writes that nobody has agreed to yet. One that the script itself undid needs no question. */
  get pending(): PendingWrite[] {
    return this.questions.filter(({ write }) => !write || write.status === "open").map(({ pending }) => pending);
  }

  /** Uses up the approval for this write, or else adds it to the question. */
  claimApproval(callable: Callable, pending: PendingWrite, write?: Write): boolean {
    const isRenewedKey: Equivalent = (before, now, input) =>
      this.renewedKeys.some((key) => key.before === before && key.now === now && takesKey(callable, input, key.of));
    const index = this.unusedApprovals.findIndex(
      ({ call, rows, input }) =>
        call === pending.call && rows === pending.rows && same(input, pending.input, isRenewedKey),
    );
    const [approval] = index >= 0 ? this.unusedApprovals.splice(index, 1) : [];
    // With its new keys, for the next attempt, which knows only of those.
    if (approval) approval.input = pending.input;
    else this.questions.push({ pending, write });
    return !!approval;
  }

  /** Fixes the question as it stands, before stopping the script unwinds the writes in it. */
  freezeQuestions(): void {
    for (const question of this.questions) if (question.write?.status === "open") question.write = undefined;
  }

  nextPosition(): number {
    return this.positions++;
  }

  /** The recorded outcome of the call at this position, if an earlier attempt made it. */
  replay(position: number, call: string, input: unknown): JournalEntry | undefined {
    const entry = this.unreplayed.get(position);
    if (!entry) return undefined;
    if (entry.call !== call || !same(entry.input, input)) throw diverged(entry);
    this.unreplayed.delete(position);
    const approval = this.unusedApprovals.findIndex((each) => each.call === call && same(each.input, input));
    if (approval >= 0) this.unusedApprovals.splice(approval, 1);
    return entry;
  }

  /** A script that ends without a call that already went out has taken another path. */
  assertReplayed(): void {
    for (const entry of this.unreplayed.values()) throw diverged(entry);
  }

  rehearsedKey(call: string): Fields | undefined {
    return this.rehearsedKeys[call]?.[this.data.keys[call]?.length ?? 0];
  }

  generatedKey(call: string, key: Fields): void {
    for (const [name, before] of Object.entries(this.rehearsedKey(call) ?? {})) {
      if (before !== key[name]) this.renewedKeys.push({ of: namespaceOf(call), before, now: key[name] });
    }
    this.data.keys[call] ??= [];
    this.data.keys[call].push(key);
  }

  /** An action's recorded result may hold the key that it created, so its create must get the same one again. */
  assertSameKey(entry: JournalEntry, call: string, key: Fields | undefined): void {
    if (key && !same(key, this.data.keys[call]?.at(-1))) throw diverged(entry);
  }
}

export function diverged(entry: JournalEntry): CallError {
  return new CallError(
    "conflict",
    `Data changed while this run waited, and ${quote(entry.call)}, which has already gone out, would now be different. ` +
      "Nothing more was done: `writes` shows what went out.",
  );
}
