import { availableParallelism } from "node:os";
import { CallError } from "../base/errors.js";
import { once } from "../base/memo.js";
import type { Limits } from "../catalog/limits.js";
import type { Printed } from "./output.js";
import type { Step, StepResult, WorkerSetup } from "./protocol.js";
import { Thread } from "./thread.js";
import { compileLua } from "./wasm.js";

/** What the scripts of one run may use between them. */
export interface Budget {
  cpuMs: number;
  outputBytes: number;
  readonly printed: Printed;
  /** Scripts of one lane never take all the workers. */
  readonly lane: string;
}

/** A script's place in the pool. Between steps it waits on a worker, or as an image once that worker is needed. */
export interface Seat {
  readonly budget: Budget;
  slot?: Slot;
  image?: Uint8Array;
  /** Its image is on the way from a worker. */
  moving?: boolean;
  job?: Job;
  lost?: Error;
}

interface Job {
  seat: Seat;
  step: Step;
  resolve(result: StepResult): void;
  reject(error: Error): void;
}

interface Slot {
  thread: Thread;
  ready: boolean;
  /** When its current step, or its idleness, began. */
  since: number;
  job?: Job;
  resident?: Seat;
  leaving?: Seat;
  /** To be ended as soon as the image of `leaving` is safe. */
  doomed?: boolean;
}

const TICK_MS = 10;
const LONG_STEP_MS = 20;
const IDLE_MS = 30_000;
const MOST_WORKERS = Math.max(32, availableParallelism() * 2);
const QUICK_WORKERS = Math.max(1, Math.min(8, availableParallelism() - 1));
const FIRST_WORKER_MS = 500;
/** A worker takes a tenth of a second to start, so a pool that is in steady use keeps some ready for long steps. */
const WARM_WORKERS = QUICK_WORKERS + 4;
const STEADY_USE = 50;
const MOST_OUTPUT_BYTES = 2 ** 24;

/** Runs steps of Lua on workers, one at a time each, so that ending a worker hurts only the script on it. */
export class Pool {
  private readonly slots = new Set<Slot>();
  private queue: Job[] = [];
  private setup: Omit<WorkerSetup, "output"> | undefined;
  private imageBytes = 0;
  private scripts = 0;
  private watchdog: NodeJS.Timeout | undefined;
  private readonly reaper = setInterval(() => this.reap(), IDLE_MS).unref();
  private closed = false;
  private failure: Error | undefined;

  /** The first worker starts a moment later, or on the first script, so that it does not slow the start. */
  constructor(private readonly limits: Limits) {
    setTimeout(this.prepare, FIRST_WORKER_MS).unref();
  }

  private readonly prepare = once(async () => {
    const { memoryMb, depth, calls } = this.limits;
    try {
      this.setup = { module: await compileLua(memoryMb), limits: { memoryMb, depth, calls } };
      this.spawn();
    } catch (error) {
      this.failQueue(error as Error);
    }
  });

  step(seat: Seat, step: Step): Promise<StepResult> {
    return new Promise((resolve, reject) => {
      const refusal = seat.lost ?? this.failure;
      if (refusal) return reject(refusal);
      seat.job = { seat, step, resolve, reject };
      this.queue.push(seat.job);
      if (step.first) this.scripts++;
      if (!this.setup) void this.prepare();
      this.watchdog ??= setInterval(() => this.watch(), TICK_MS);
      this.dispatch();
    });
  }

  /** Gives up a seat. A step under way is stopped by ending its worker. */
  leave(seat: Seat, reason: Error): void {
    const { slot, job } = seat;
    seat.lost ??= reason;
    this.takeImage(seat);
    seat.slot = undefined;
    seat.job = undefined;
    if (slot?.resident === seat) slot.resident = undefined;
    if (!job) return;
    if (slot?.job === job) {
      this.collect(slot, seat.budget);
      slot.doomed = true;
      if (!slot.leaving) this.retire(slot);
    } else this.queue = this.queue.filter((queued) => queued !== job);
    job.reject(seat.lost);
  }

  async close(): Promise<void> {
    this.closed = true;
    clearInterval(this.watchdog);
    clearInterval(this.reaper);
    this.failQueue(new CallError("unavailable", "The server is shutting down."));
    await Promise.all([...this.slots].map((slot) => slot.thread.end()));
  }

  private failQueue(error: Error): void {
    this.failure = error;
    for (const { seat } of this.queue) this.leave(seat, error);
  }

  private spawn(): void {
    if (!this.setup || this.closed || this.slots.size >= MOST_WORKERS) return;
    const thread = new Thread(this.setup, Math.min(this.limits.resultBytes, MOST_OUTPUT_BYTES), {
      ready: () => {
        slot.ready = true;
        this.dispatch();
      },
      result: (result) => this.finish(slot, result),
      evicted: (image) => this.park(slot, image),
      crashed: (error) => {
        this.slots.delete(slot);
        for (const seat of [slot.job?.seat, slot.resident, slot.leaving]) if (seat) this.leave(seat, error);
        // One that cannot start will not start on a second try either.
        if (slot.ready) return;
        this.scripts = 0;
        for (const { seat } of this.queue) this.leave(seat, error);
      },
    });
    const slot: Slot = { thread, ready: false, since: performance.now() };
    this.slots.add(slot);
  }

  private retire(slot: Slot): void {
    this.slots.delete(slot);
    void slot.thread.end();
    if (this.slots.size === 0) this.spawn();
  }

  private dispatch(): void {
    for (let index = 0; index < this.queue.length; ) {
      const job = this.queue[index] as Job;
      const slot = job.seat.slot ?? this.freeSlot();
      if (!slot) return;
      if (job.seat.moving || this.isHogging(job.seat.budget.lane)) index++;
      else {
        this.queue.splice(index, 1);
        this.start(slot, job);
      }
    }
  }

  private freeSlot(): Slot | undefined {
    let occupied: Slot | undefined;
    for (const slot of this.slots) {
      if (!slot.ready || slot.job) continue;
      if (!slot.resident) return slot;
      occupied ??= slot;
    }
    return occupied;
  }

  /** A lane with a long step under way gets neither the last free worker nor more than half of all. */
  private isHogging(lane: string): boolean {
    const now = performance.now();
    let [own, long, free] = [0, 0, 0];
    for (const { job, ready, since } of this.slots) {
      if (ready && !job) free++;
      if (job?.seat.budget.lane !== lane) continue;
      own++;
      if (now - since >= LONG_STEP_MS) long++;
    }
    return own >= MOST_WORKERS / 2 || (long > 0 && free === 1);
  }

  private start(slot: Slot, job: Job): void {
    const { seat, step } = job;
    const { resident } = slot;
    if (resident && resident !== seat) {
      step.evict = true;
      resident.slot = undefined;
      resident.moving = true;
      slot.leaving = resident;
    }
    step.vm ??= this.takeImage(seat);
    seat.slot = slot;
    slot.resident = undefined;
    slot.job = job;
    slot.since = performance.now();
    slot.thread.output.open(seat.budget.outputBytes);
    slot.thread.send(step);
  }

  private collect(slot: Slot, budget: Budget): void {
    const now = performance.now();
    budget.outputBytes -= slot.thread.output.drainInto(budget.printed);
    budget.cpuMs -= now - slot.since;
    slot.since = now;
  }

  private finish(slot: Slot, result: StepResult): void {
    const { job } = slot;
    if (!job) return;
    const { seat } = job;
    this.collect(slot, seat.budget);
    slot.job = undefined;
    seat.job = undefined;
    if (result.requests) slot.resident = seat;
    else seat.slot = undefined;
    if (result.requests && seat.budget.cpuMs < 0) {
      this.leave(seat, this.outOfTime());
      job.reject(this.outOfTime());
    } else job.resolve(result);
    this.dispatch();
  }

  private park(slot: Slot, image: Uint8Array): void {
    const seat = slot.leaving;
    slot.leaving = undefined;
    if (slot.doomed) this.retire(slot);
    if (!seat || seat.lost) return;
    seat.moving = false;
    seat.image = image;
    this.imageBytes += image.length;
    if (this.imageBytes > Math.max(512, this.limits.memoryMb * 4) * 2 ** 20 && image.length > 2 ** 20) {
      this.leave(seat, new CallError("busy", "Too many large scripts are waiting at once. Retry in a few seconds."));
    }
    this.dispatch();
  }

  private takeImage(seat: Seat): Uint8Array | undefined {
    const { image } = seat;
    this.imageBytes -= image?.length ?? 0;
    seat.image = undefined;
    return image;
  }

  private outOfTime(): CallError {
    const advice = "Look for a loop that never ends, and let filters and aggregates do the heavy work.";
    return new CallError("cpu_limit", `The script ran Lua for more than ${this.limits.cpuMs} ms. ${advice}`);
  }

  /** Stops steps that overran, and adds workers while long steps hold the others. */
  private watch(): void {
    const now = performance.now();
    let [running, quick] = [0, 0];
    for (const slot of this.slots) {
      const seat = slot.job?.seat;
      if (seat && !slot.doomed && now - slot.since > seat.budget.cpuMs) {
        // This thread may itself have been held up, with the answer already waiting in its inbox.
        const { job } = slot;
        setImmediate(() => slot.job === job && seat.job === job && this.leave(seat, this.outOfTime()));
      }
      if (seat) running++;
      if (!seat || now - slot.since < LONG_STEP_MS) quick++;
    }
    const long = this.slots.size - quick;
    // Behind long steps, the queue may hold more of them: grow by doubling, and keep one worker to spare.
    const wanted = long ? Math.min(this.queue.length, long) + 1 : this.queue.length ? QUICK_WORKERS : 0;
    for (; quick < wanted; quick++) this.spawn();
    const isWarming = this.scripts >= STEADY_USE && this.slots.size < WARM_WORKERS;
    if (isWarming && [...this.slots].every((slot) => slot.ready)) this.spawn();
    if (this.queue.length) this.dispatch();
    if (running > 0 || this.queue.length > 0 || (isWarming && !this.failure)) return;
    clearInterval(this.watchdog);
    this.watchdog = undefined;
  }

  private reap(): void {
    for (const slot of this.slots) {
      const isIdle = slot.ready && !slot.job && !slot.resident && performance.now() - slot.since > IDLE_MS;
      if (isIdle && this.slots.size > WARM_WORKERS) this.retire(slot);
    }
  }
}
