import { abortable } from "../base/concurrency.js";
import type { Budget } from "../lua/vm-handle.js";
import type { Script } from "../run/execute.js";
import type { Run } from "../run/run.js";
import { AttemptFiles } from "./attempt-files.js";
import { Execution, type LuaRuntime, type Outcome, type PersistentVm, type Task } from "./execution.js";

/** A task in Lua, as the script of a run. */
export class LuaScript implements Script<Outcome> {
  /** Each attempt gets a new one, so what earlier attempts printed is dropped. */
  budget: Budget;
  files: AttemptFiles;

  constructor(
    private readonly runtime: LuaRuntime,
    private readonly run: Run,
    private readonly owner: string,
    private readonly task: Task,
    private readonly sessionVm: PersistentVm | undefined,
  ) {
    this.budget = this.newBudget();
    this.files = new AttemptFiles(runtime.files);
  }

  async perform(): Promise<Outcome> {
    const { run, sessionVm } = this;
    this.budget = this.newBudget();
    if (!this.files.isEmpty) {
      await abortable(this.files.discard(), run.signal);
      this.files = new AttemptFiles(this.runtime.files);
    }
    const outcome = await new Execution(this.runtime, run, this.budget, this.files).perform(this.task, sessionVm);
    // A kept VM may go on with its walks in a later run.
    for (const participant of sessionVm ? run.transaction.participants.values() : [])
      await abortable(participant.bufferCursors?.() ?? Promise.resolve(), run.signal);
    return outcome;
  }

  cpuMs(): number {
    return this.run.settings.limits.cpuMs - this.budget.cpuMs;
  }

  private newBudget(): Budget {
    const { cpuMs, resultBytes } = this.run.settings.limits;
    return { cpuMs, outputBytes: resultBytes, printed: { lines: [], dropped: 0 }, owner: this.owner };
  }
}
