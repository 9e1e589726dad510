import { Worker } from "node:worker_threads";
import { OutputBuffer } from "./output.js";
import type { Step, StepResult, WorkerMessage, WorkerSetup } from "./protocol.js";

/** A larger input is handed over, and a smaller one is quicker to copy. */
const COPIED_BYTES = 65_536;

export interface ThreadEvents {
  ready(): void;
  result(result: StepResult): void;
  evicted(image: Uint8Array): void;
  crashed(error: Error): void;
}

/** The main thread's end of one Lua worker. */
export class Thread {
  readonly output: OutputBuffer;
  private readonly worker: Worker;
  private ended = false;

  constructor(setup: Omit<WorkerSetup, "output">, outputBytes: number, events: ThreadEvents) {
    this.output = OutputBuffer.create(outputBytes);
    this.worker = new Worker(new URL("worker.js", import.meta.url), {
      workerData: { ...setup, output: this.output.shared } satisfies WorkerSetup,
      // The host's flags and secrets are no business of a sandbox.
      execArgv: [],
      env: {},
    });
    this.worker.on("message", (message: WorkerMessage) => {
      if (this.ended) return;
      if (message === "ready") events.ready();
      else if ("evicted" in message) events.evicted(message.evicted);
      else events.result(message);
    });
    const crashed = (error: Error) => {
      if (!this.ended) events.crashed(error);
    };
    this.worker.on("error", crashed);
    this.worker.on("exit", (code) => crashed(new Error(`A Lua worker exited with code ${code}.`)));
    this.worker.unref();
  }

  send(step: Step): void {
    const { buffer } = step.input;
    this.worker.postMessage(
      step,
      buffer instanceof ArrayBuffer && buffer.byteLength > COPIED_BYTES ? [buffer] : undefined,
    );
  }

  async end(): Promise<void> {
    this.ended = true;
    await this.worker.terminate();
  }
}
