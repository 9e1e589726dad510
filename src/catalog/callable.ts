import type { Caller } from "./caller.js";
import type { Ledger } from "./effects.js";
import type { Limits } from "./limits.js";
import type { CallScope } from "./participant.js";
import type { RuledResource } from "./rights.js";
import type { Rule } from "./rules.js";
import type { Shape } from "./shape.js";

export type Kind = "get" | "list" | "create" | "update" | "delete" | "call";

export const isWrite = ({ kind, delegates }: Callable): boolean => kind !== "get" && kind !== "list" && !delegates;

export type Awaitable<T> = T | Promise<T>;

export interface CallableDoc {
  description: string;
  input: Shape;
  /** Sentences about the input, beyond its shape. */
  tips?(): string[];
  /** Absent when the backend does not say what it returns. */
  output?: Shape;
  /** Sentences about the result, beyond its shape. */
  returns?: string;
  /** A script. Without one, the page makes its own from `input`. */
  example?: string;
  /** Replaces the signature made from `input`. */
  signature?: string;
  /** Words that search should find it by, in place of the names in `input`. */
  keywords?: string;
}

/** What the gate hands a callable for one call. */
export interface CallContext extends Ledger {
  readonly caller: Caller;
  readonly limits: Limits;
  /** Aborts when the script ends or is stopped. */
  readonly signal: AbortSignal;
  /** The part of the script's transaction that this call's writes belong to. */
  readonly scope: CallScope;
  /** Calls another callable through the gate, as the same caller. */
  call(path: string, input: unknown): Promise<unknown>;
  /** Runs a script in its own VM, inside this run and its limits. */
  evaluate(script: string, args: unknown): Promise<unknown>;
}

/** One page of a list, and the position of the next, which never enters the VM. */
export interface Page {
  items: unknown[];
  next?: unknown;
  /** Frees what the walk holds, when the script leaves it early. */
  leave?(): void;
}

export interface Callable<Input = unknown> {
  readonly path: string;
  readonly kind: Kind;
  /** It works inside the script's transaction, so its writes roll back with that. */
  readonly undoable?: boolean;
  /** It has no effect of its own: it only makes other calls, and each of those is checked. */
  readonly delegates?: boolean;
  readonly needsApproval?: boolean;
  /** It takes a list of what the callable with this path takes, and is allowed and counted under that path. */
  readonly batchOf?: string;
  /** For the console: the path of the resource that it is an action of, or else the rule that `allows` asks. */
  readonly resource?: string;
  readonly rule?: Rule;
  /** For the console: throws what every call by this caller would be refused with, though the rule allows it. */
  assertUsable?(caller: Caller): void;
  /** False hides it from the caller altogether. */
  allows(caller: Caller): boolean;
  describe(caller: Caller): CallableDoc;
  /** Checks the input, with no effect on any backend. */
  parse(input: unknown, caller: Caller): Awaitable<Input>;
  run(input: Input, context: CallContext): Awaitable<unknown>;
  /** Serves `raw`: the backend's whole reply, in place of its data. */
  raw?(input: Input, context: CallContext): Promise<unknown>;
  /** Serves `each`. Without it, `each` walks the one list that `run` gives. */
  page?(input: Input, position: unknown, context: CallContext): Promise<Page>;
}

/** Callables by path. Other spellings of a path are further keys for the same callable. */
export type Callables = ReadonlyMap<string, Callable>;

export interface Source {
  readonly name: string;
  readonly description?: string;
  /** Whether the caller may use anything here, answered without waiting. */
  isOpenTo(caller: Caller): boolean;
  /** For a source that may have to wait for its callables: whether any of them could let the caller write. */
  mayWrite?(caller: Caller): boolean;
  /** Rejects with `unavailable` while the backend is down. */
  callables(caller: Caller): Awaitable<Callables>;
  /** What the backend says of how to use it, once it has answered. */
  instructions?(caller: Caller): string | undefined;
  /** All that the caller may use here, in far fewer words than the pages take. Without `isWhole`, it fits one answer. */
  overview?(caller: Caller, isWhole: boolean): string | undefined;
  /** For the console: the tables, whoever may use them. */
  resources?(): RuledResource[];
  /** Rejects, with the cause, when the backend does not answer. */
  probe?(caller: Caller): Promise<void>;
  /** For `check`: what this caller is offered but cannot do, and what is guessed. */
  notes?(caller: Caller): Awaitable<string[]>;
  /** What would surprise the operator, whoever calls. */
  warnings?(): string[];
  /** Reads the backend's schema again. */
  reload?(): Promise<void>;
  close?(): Promise<void>;
}
