// The contract between the gate and a source: `Source`, `Callable`, and the context of one call.

import type { Accounts } from "./accounts.js";
import type { Caller } from "./caller.js";
import type { RunTracker } from "./effects.js";
import type { Limits } from "./limits.js";
import type { CallScope } from "./participant.js";
import type { ResourceInfo } from "./permissions.js";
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
  /** One call gives only a page of its list. */
  isPaged?: boolean;
  /** A script. Without one, the page makes its own from `input`. */
  example?: string;
  /** Replaces the signature made from `input`. */
  signature?: string;
  /** Words that search should find it by, in place of the names in `input`. */
  keywords?: string;
}

/** What the gate hands a callable for one call. */
export interface CallContext extends RunTracker {
  readonly caller: Caller;
  readonly limits: Limits;
  /** Aborts when the script ends or is stopped. */
  readonly signal: AbortSignal;
  /** The part of the script's transaction that this call's writes belong to. */
  readonly scope: CallScope;
  /** Calls another callable through the gate, as the same caller. */
  call(path: string, input: unknown): Promise<unknown>;
  /** The same call's context, with its writes and its own calls in another scope. */
  inScope(scope: CallScope): CallContext;
  /** Adds a sentence to the answer's `warnings`. */
  warn(sentence: string): void;
  /** Runs a script in its own VM, inside this run and its limits. */
  evaluate(script: string, args: unknown): Promise<unknown>;
}

/** One page of a list, and the position of the next page. The position never enters the VM. */
export interface Page {
  items: unknown[];
  next?: unknown;
  /** The next page is found by a number, so a write to the list could shift it. */
  canShift?: boolean;
  /** Says that the walk rests on an assumption. */
  warning?: string;
  /** Frees the iteration's resources when the script stops early. */
  close?(): void;
}

export interface Callable<Input = unknown> {
  readonly path: string;
  readonly kind: Kind;
  /** It runs inside the script's transaction, so its writes roll back with it. */
  readonly transactional?: boolean;
  /** It has no effect of its own: it only makes other calls, and each of those is checked. */
  readonly delegates?: boolean;
  readonly needsApproval?: boolean;
  /** For its page: some calls need approval. */
  readonly mayNeedApproval?: boolean;
  /** It is the application's own code, which runs in this process. */
  readonly isAction?: boolean;
  /** For one that only some calls need approval for, in place of `needsApproval`. */
  needsApprovalFor?(input: Input, caller: Caller): Promise<boolean>;
  /** Rejects with `forbidden` if the caller may not make this call. It may only read. */
  authorize?(input: Input, context: CallContext): Promise<void>;
  /** The path of the callable that this one is the batch form of. Rules and `writes` use that path. */
  readonly batchOf?: string;
  /** The path that earlier releases gave it, which a caller's `only` may still name. */
  formerPath?: string;
  /** For `select`: a sentence on which SQL it takes. */
  readonly sqlDialect?: string;
  /** The resource that it belongs to, or else, for the console, the rule that `allows` evaluates. */
  readonly resource?: string;
  readonly rule?: Rule;
  /** For the console: throws the error that every call by this caller would get, although the rule allows it. */
  assertUsable?(caller: Caller): void;
  /** False hides it from the caller altogether. */
  allows(caller: Caller): boolean;
  describe(caller: Caller): CallableDoc;
  /** Checks the input, with no effect on any backend. */
  parse(input: unknown, caller: Caller): Awaitable<Input>;
  /** Gets what an external write needs before it can be sent, such as a token. If this fails, nothing was sent. */
  prepare?(caller: Caller): Promise<unknown>;
  run(input: Input, context: CallContext): Awaitable<unknown>;
  /** Serves `raw`: returns the backend's whole response instead of only its data. */
  raw?(input: Input, context: CallContext): Promise<unknown>;
  /** The input of a walk, with the paging inputs that a single call would have to give. */
  walkInput?(input: unknown): unknown;
  /** Serves `each`. Without it, `each` walks the one list that `run` gives. */
  page?(input: Input, position: unknown, context: CallContext): Promise<Page>;
}

/** Callables by path. An alias is another key for the same callable. */
export type Callables = ReadonlyMap<string, Callable>;

export type OverviewPurpose = "page" | "listing" | "full";

/** What is known of a source's callables without asking its backend. */
export interface UpstreamTraits {
  mayWrite(caller: Caller): boolean;
  readonly mayNeedApproval: boolean;
}

export interface Source {
  readonly name: string;
  readonly description?: string;
  /** Whether the caller may use anything in this source. It must not wait for the backend. */
  isOpenTo(caller: Caller): boolean;
  /** Set by an API or an MCP server, whose callables may not have loaded yet. */
  readonly upstream?: UpstreamTraits;
  /** Set if each caller signs in to its backend for themselves. */
  readonly accounts?: Accounts;
  /** Equal for two callers only if they get the same pages. Default: which of its callables they see. */
  viewKey?(caller: Caller): string;
  /** Rejects with `unavailable` while the backend is down. */
  callables(caller: Caller): Awaitable<Callables>;
  /** The backend's own usage instructions, once it has connected. */
  instructions?(caller: Caller): string | undefined;
  /** A compact summary of all that the caller may use here. If it would not fit, a `page` has only names, and a `listing` none. */
  overview?(caller: Caller, purpose: OverviewPurpose): string | undefined;
  /** For the console: the tables, whoever may use them. */
  resources?(): ResourceInfo[];
  /** Rejects, with the cause, when the backend does not answer. */
  probe?(caller: Caller): Promise<void>;
  /** For `check`: what this caller is offered but cannot do, and what Tidelock has to guess. */
  notes?(caller: Caller): Awaitable<string[]>;
  /** Warnings for the operator that do not depend on the caller. */
  warnings?(): string[];
  /** Reads the backend's schema again. */
  reload?(): Promise<void>;
  close?(): Promise<void>;
}
