import { randomUUID } from "node:crypto";
import { CallError, fromInfo } from "../base/errors.js";
import type { Caller } from "../catalog/caller.js";
import type { EvalOptions, EvalResult, Evaluator } from "./evaluator.js";
import type { PersistentVm, Task, VmState } from "./execution.js";

type StepOptions = Pick<EvalOptions, "args" | "dryRun" | "readOnly" | "signal">;

/**
 * A Lua VM that is kept between evals and bound to one caller. Globals persist, and locals do not. Each use has the
 * limits of a script and is atomic: if it fails, the VM is unchanged. Between uses it occupies no worker.
 */
export interface Session {
  eval(script: string, options?: StepOptions): Promise<EvalResult>;
  /** Resumes an eval or call that waited for approval. */
  resume(run: string): Promise<EvalResult>;
  /** Calls the Lua function at a dotted path. */
  call(path: string, ...args: unknown[]): Promise<EvalResult>;
  /**
   * The value at a dotted path such as `bot.items.1`. Rejects with a `CallError` if it is not data, such as a function.
   */
  get(path: string): Promise<unknown>;
  /** Sets the value at a dotted path, and creates the tables that lead to it. */
  set(path: string, value: unknown): Promise<void>;
  /** The paths of the functions that scripts have defined. */
  functions(): Promise<string[]>;
  /** An independent copy of the VM as it is now. */
  fork(): Session;
  close(): Promise<void>;
}

export class VmSession implements Session {
  private readonly vm: PersistentVm = { id: randomUUID() };
  private previous: Promise<unknown>;
  private closed = false;

  constructor(
    private readonly evaluator: Evaluator,
    private readonly caller: Caller,
    state: Promise<VmState | undefined> = Promise.resolve(undefined),
  ) {
    this.previous = state.then((forked) => {
      this.vm.state = forked;
    });
  }

  eval(script: string, { args, dryRun, readOnly, signal }: StepOptions = {}) {
    return this.perform({ kind: "eval", script, args }, { dryRun, readOnly, signal });
  }

  resume(run: string) {
    return this.perform(String(run));
  }

  call(path: string, ...args: unknown[]) {
    return this.perform({ kind: "call", path, args });
  }

  get(path: string) {
    return this.resultOf({ kind: "get", path });
  }

  async set(path: string, value: unknown) {
    await this.resultOf({ kind: "set", path, value });
  }

  async functions() {
    return (await this.resultOf({ kind: "functions" })) as string[];
  }

  fork(): Session {
    if (this.closed) throw closedError();
    const state = this.previous.then(() => this.vm.state);
    this.previous = state;
    return new VmSession(this.evaluator, this.caller, state);
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.previous;
    this.vm.state = undefined;
  }

  private perform(work: Task | string, options: StepOptions = {}): Promise<EvalResult> {
    if (this.closed) return Promise.resolve({ error: closedError().toJSON() });
    const bound = { ...options, ...this.caller, readOnly: this.caller.readOnly || options.readOnly };
    const answer = this.previous.then(() => this.evaluator.evaluate(work, bound, { sessionVm: this.vm }));
    this.previous = answer;
    return answer;
  }

  private async resultOf(task: Task): Promise<unknown> {
    const { result, error } = await this.perform(task);
    if (error) throw fromInfo(error);
    return result;
  }
}

const closedError = () => new CallError("cancelled", "This session is closed.");
