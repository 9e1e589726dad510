import { MessageChannel, receiveMessageOnPort, Worker } from "node:worker_threads";
import { OutputBuffer } from "./output.js";
import type { Report, Snapshot, StepMessage, WorkerMessage, WorkerSetup } from "./protocol.js";
import { nextTicket, Progress, SPIN_MS } from "./shared.js";

export interface ThreadEvents {
  ready(): void;
  report(report: Report): void;
  evicted(parked: Snapshot): void;
  crashed(error: Error): void;
}

export type PoolSetup = Pick<WorkerSetup, "module" | "limits" | "arena">;

/** The main thread's handle on one Lua worker. */
export class Thread {
  readonly output: OutputBuffer;
  readonly progress = new Progress();
  private readonly channel = new MessageChannel();
  private readonly worker: Worker;
  private unsent: StepMessage[] = [];
  private next = 1;
  private ended = false;
  private listening: NodeJS.Immediate | undefined;
  private listenUntil = 0;

  constructor(
    setup: PoolSetup,
    outputBytes: number,
    private readonly events: ThreadEvents,
  ) {
    const { port1, port2: port } = this.channel;
    this.output = OutputBuffer.create(outputBytes);
    this.worker = new Worker(new URL("worker.js", import.meta.url), {
      workerData: { ...setup, port, output: this.output.shared, progress: this.progress.shared } satisfies WorkerSetup,
      transferList: [port],
      // The sandbox gets none of the host's flags or environment.
      execArgv: [],
      env: {},
    });
    port1.on("message", this.receive).unref();
    const crashed = (error: Error) => {
      this.drain();
      if (!this.ended) events.crashed(error);
    };
    this.worker.on("error", crashed);
    this.worker.on("exit", (code) => crashed(new Error(`A Lua worker exited with code ${code}.`)));
    this.worker.unref();
  }

  /** Queues a step, and returns its ticket. A message costs more than a small step, so steps are sent in batches. */
  send(message: Omit<StepMessage, "ticket">): number {
    const ticket = this.next;
    this.next = nextTicket(ticket);
    this.unsent.push(Object.assign(message, { ticket }));
    if (message.isAlone) this.sendAndListen();
    else if (this.unsent.length === 1) setImmediate(this.flush);
    return ticket;
  }

  /** Revokes the steps that have not started, and returns the ticket of the first. */
  revoke(): number {
    this.unsent = [];
    return this.progress.revoke(this.next);
  }

  /** Synchronously receives every message that the worker has already sent. */
  drain(): void {
    for (let next = receiveMessageOnPort(this.channel.port1); next; next = receiveMessageOnPort(this.channel.port1))
      this.receive(next.message);
  }

  async end(): Promise<void> {
    this.ended = true;
    this.channel.port1.close();
    await this.worker.terminate();
  }

  /** With only one script a core is free, so poll for the reply briefly instead of sleeping. */
  private sendAndListen(): void {
    this.flush();
    this.listenUntil = performance.now() + SPIN_MS;
    this.listening ??= setImmediate(this.listen);
  }

  private readonly listen = () => {
    if (!this.ended) this.drain();
    this.listening = performance.now() < this.listenUntil ? setImmediate(this.listen) : undefined;
  };

  private readonly flush = () => {
    if (this.unsent.length) this.channel.port1.postMessage(this.unsent);
    this.unsent = [];
  };

  private readonly receive = (message: WorkerMessage) => {
    this.listenUntil = 0;
    if (this.ended) return;
    if (message === "ready") this.events.ready();
    else if ("evicted" in message) this.events.evicted(message.evicted);
    else this.events.report(message);
  };
}
