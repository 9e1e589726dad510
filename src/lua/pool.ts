// The pool of worker threads that run Lua. It schedules steps, enforces the CPU limit, and replaces stuck workers.

import { CallError } from "../base/errors.js";
import { once } from "../base/memo.js";
import type { Limits } from "../catalog/limits.js";
import { isLong, MOST_WORKERS, PATIENCE_MS, QUICK_WORKERS, slotFor } from "./placement.js";
import type { Parked, Report, Step, StepResult } from "./protocol.js";
import type { Job, Seat, Slot } from "./seat.js";
import { Shelf } from "./shared.js";
import { type PoolSetup, Thread } from "./thread.js";
import { compileLua } from "./wasm.js";

const TICK_MS = 10;
const IDLE_MS = 30_000;
const FIRST_WORKER_MS = 500;
/** A worker takes 100 ms to start, so a pool in steady use keeps spare ones for when steps are slow. */
const WARM_WORKERS = QUICK_WORKERS + 4;
const STEADY_USE = 50;
const MOST_OUTPUT_BYTES = 2 ** 24;

/**
 * Runs steps of Lua on workers. A worker holds only the VM of its current step, and the steps queued behind that can be
 * revoked. So terminating a worker stops only one script.
 */
export class Pool {
  private slots: Slot[] = [];
  private queue: Job[] = [];
  private readonly seated = new Set<Seat>();
  private readonly shelf = new Shelf();
  private setup: PoolSetup | undefined;
  private imageBytes = 0;
  private scripts = 0;
  private watchdog: NodeJS.Timeout | undefined;
  private readonly reaper = setInterval(() => this.reap(), IDLE_MS).unref();
  private failure: Error | undefined;

  /** The first worker starts after a delay, or with the first script, so that it does not slow startup. */
  constructor(private readonly limits: Limits) {
    setTimeout(this.prepare, FIRST_WORKER_MS).unref();
  }

  private readonly prepare = once(async () => {
    const { memoryMb, depth, calls } = this.limits;
    try {
      this.setup = { module: await compileLua(memoryMb), limits: { memoryMb, depth, calls }, shelf: this.shelf.shared };
      this.spawn();
    } catch (error) {
      this.fail(error as Error);
    }
  });

  step(seat: Seat, step: Step): Promise<StepResult> {
    return new Promise((resolve, reject) => {
      const refusal = seat.lost ?? this.failure;
      if (refusal) return reject(refusal);
      seat.job = { seat, step, resolve, reject };
      this.queue.push(seat.job);
      this.seated.add(seat);
      if (step.first) this.scripts++;
      if (!this.setup) void this.prepare();
      this.watchdog ??= setInterval(() => this.watch(), TICK_MS);
      this.dispatch();
    });
  }

  /** Releases a VM. If one of its steps is running and does not end soon, its worker is terminated. */
  leave(seat: Seat, reason: Error): void {
    const { slot, job } = seat;
    this.seated.delete(seat);
    seat.lost ??= reason;
    seat.job = undefined;
    if (!slot) this.detach(seat);
    if (!job) return;
    if (job.ticket === undefined) this.queue = this.queue.filter((queued) => queued !== job);
    else if (slot && slot.thread.progress.running === job.ticket) slot.thread.output.drainInto(seat.budget.printed);
    job.reject(seat.lost);
  }

  async close(): Promise<void> {
    clearInterval(this.watchdog);
    clearInterval(this.reaper);
    this.fail(new CallError("unavailable", "The server is shutting down."));
    await Promise.all(this.slots.map((slot) => slot.thread.end()));
  }

  private fail(error: Error): void {
    this.failure = error;
    for (const { seat } of this.queue) this.leave(seat, error);
  }

  private spawn(): void {
    if (!this.setup || this.failure || this.slots.length >= MOST_WORKERS) return;
    const thread = new Thread(this.setup, Math.min(this.limits.resultBytes, MOST_OUTPUT_BYTES), {
      ready: () => {
        slot.ready = true;
        this.dispatch();
      },
      report: (report) => this.finish(slot, report),
      evicted: (parked) => {
        if (slot.resident) this.detach(slot.resident, parked);
        slot.resident = undefined;
        this.dispatch();
      },
      crashed: (error) => {
        this.takeBack(slot);
        for (const seat of [slot.jobs[0]?.seat, slot.resident]) if (seat) this.leave(seat, error);
        this.retire(slot);
        // A worker that failed to start would fail again, so fail the queued steps.
        if (slot.ready) return;
        this.scripts = 0;
        for (const { seat } of this.queue) this.leave(seat, error);
      },
    });
    const slot: Slot = { thread, ready: false, jobs: [], usualMs: 0, lastUsed: performance.now() };
    this.slots.push(slot);
  }

  private retire(slot: Slot): void {
    this.slots = this.slots.filter((other) => other !== slot);
    void slot.thread.end().then(() => {
      for (const seat of [slot.jobs[0]?.seat, slot.resident]) if (seat) this.detach(seat);
    });
    if (this.slots.length === 0 && slot.ready) this.spawn();
  }

  private dispatch(): void {
    const stalled = new Set<string>();
    for (let index = 0; index < this.queue.length; ) {
      const job = this.queue[index] as Job;
      const { slot: own, budget } = job.seat;
      const slot = own ?? (stalled.has(budget.lane) ? undefined : slotFor(this.slots, budget.lane));
      if (slot && !own?.jobs.length) {
        this.queue.splice(index, 1);
        this.send(slot, job);
        continue;
      }
      if (!own && stalled.add(budget.lane).size > this.slots.length) return;
      index++;
    }
  }

  private send(slot: Slot, job: Job): void {
    const { seat, step } = job;
    if (slot.resident === seat) slot.resident = undefined;
    seat.slot = slot;
    seat.place ??= this.shelf.take();
    const { input, first, keep, clock, vm = seat.parked } = step;
    const isAlone = this.seated.size === 1;
    slot.jobs.push(job);
    job.ticket = slot.thread.send({
      input,
      first,
      keep,
      clock,
      vm,
      place: seat.place,
      outputBytes: seat.budget.outputBytes,
      isAlone,
    });
  }

  private finish(slot: Slot, report: Report): void {
    const job = slot.jobs.shift();
    if (!job) return;
    const { seat } = job;
    const { budget } = seat;
    const { ms, printed, requests, parked } = report;
    slot.usualMs += (ms - slot.usualMs) / 8;
    slot.lastUsed = performance.now();
    budget.cpuMs -= ms;
    if (printed && !seat.lost) {
      budget.outputBytes -= printed.bytes;
      budget.printed.dropped += printed.dropped;
      for (const line of printed.lines) budget.printed.lines.push(line);
    }
    seat.job = undefined;
    if (requests && parked === undefined) {
      this.setParked(seat, undefined);
      slot.resident = seat;
    } else this.detach(seat, parked);
    if (requests && budget.cpuMs < 0) this.leave(seat, this.outOfTime());
    if (seat.lost) job.reject(seat.lost);
    else job.resolve(report);
    if (this.queue.length) this.dispatch();
  }

  /** Records that no worker has the VM any longer. */
  private detach(seat: Seat, parked?: Parked): void {
    seat.slot = undefined;
    this.setParked(seat, seat.lost ? undefined : parked);
    if (seat.place !== undefined && typeof seat.parked !== "number") {
      this.shelf.giveBack(seat.place);
      seat.place = undefined;
    }
    const isLarge = typeof seat.parked === "object" && seat.parked.length > 2 ** 20;
    if (isLarge && this.imageBytes > Math.max(512, this.limits.memoryMb * 4) * 2 ** 20)
      this.leave(seat, new CallError("busy", "Too many large scripts are waiting at once. Retry in a few seconds."));
  }

  private setParked(seat: Seat, parked: Parked | undefined): void {
    const sizeOf = (each: Parked | undefined) => (typeof each === "object" ? each.length : 0);
    this.imageBytes += sizeOf(parked) - sizeOf(seat.parked);
    seat.parked = parked;
  }

  /** Moves the steps that a worker has not started back to the head of the queue. */
  private takeBack(slot: Slot): void {
    const first = slot.thread.revoke();
    const index = slot.jobs.findIndex(({ ticket }) => ticket === first);
    const jobs = index < 0 ? [] : slot.jobs.splice(index);
    for (const job of jobs) {
      job.ticket = undefined;
      // This step's VM exists only on that worker, so it must stay there.
      if (job.step.vm === undefined && job.seat.parked === undefined) slot.resident = job.seat;
      else this.detach(job.seat, job.seat.parked);
    }
    this.queue.unshift(...jobs.filter(({ seat }) => !seat.lost));
  }

  private outOfTime(): CallError {
    const advice = "Look for a loop that never ends, and let filters and aggregates do the heavy work.";
    return new CallError("cpu_limit", `The script ran Lua for more than ${this.limits.cpuMs} ms. ${advice}`);
  }

  /** Requeues the steps behind a slow one, and terminates the slow one if it is over its CPU limit or was cancelled. */
  private relieve(slot: Slot): void {
    const { thread, jobs } = slot;
    const { progress } = thread;
    if (progress.runningMs < PATIENCE_MS) return;
    this.takeBack(slot);
    // With its other steps revoked and its earlier reports received, the worker holds only this script.
    const [ticket, ms] = [progress.running, progress.runningMs];
    thread.drain();
    const [job, other] = jobs;
    if (!job || other || job.ticket !== ticket || !(job.seat.lost || ms > job.seat.budget.cpuMs)) return;
    job.seat.budget.cpuMs -= ms;
    this.leave(job.seat, this.outOfTime());
    this.retire(slot);
  }

  /** Runs on a timer while there is work. Adds workers while slow steps occupy the others. */
  private watch(): void {
    for (const slot of this.slots) this.relieve(slot);
    this.dispatch();
    const { slots, queue } = this;
    const long = slots.filter(isLong).length;
    // The queue may hold more slow steps, so grow by doubling, and keep one worker spare.
    const wanted = long ? Math.min(queue.length, long) + 1 : Number(queue.length > 0) * QUICK_WORKERS;
    for (let quick = slots.length - long; quick < wanted; quick++) this.spawn();
    const isWarming = this.scripts >= STEADY_USE && slots.length < WARM_WORKERS;
    if (isWarming && slots.every((slot) => slot.ready)) this.spawn();
    if (slots.some(({ jobs }) => jobs.length) || queue.length > 0 || (isWarming && !this.failure)) return;
    clearInterval(this.watchdog);
    this.watchdog = undefined;
  }

  private reap(): void {
    for (const slot of this.slots) {
      const isIdle = slot.ready && !slot.jobs.length && !slot.resident && performance.now() - slot.lastUsed > IDLE_MS;
      if (isIdle && this.slots.length > WARM_WORKERS) this.retire(slot);
    }
  }
}
