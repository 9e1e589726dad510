// The pool of worker threads that run Lua. It schedules steps, enforces the CPU limit, and replaces stuck workers.

import { CallError, TransientError } from "../base/errors.js";
import { once } from "../base/memo.js";
import type { Limits } from "../catalog/limits.js";
import { BASE_WORKERS, chooseWorker, isLong, MAX_QUEUE_WAIT_MS, MAX_WORKERS } from "./placement.js";
import type { Report, Snapshot, Step, StepResult } from "./protocol.js";
import { SnapshotArena } from "./shared.js";
import { type PoolSetup, Thread } from "./thread.js";
import type { Job, VmHandle, WorkerState } from "./vm-handle.js";
import { compileLua } from "./wasm.js";

const TICK_MS = 10;
const IDLE_MS = 30_000;
const FIRST_WORKER_MS = 500;
/** A worker takes 100 ms to start, so a pool in steady use keeps spare ones for when steps are slow. */
const WARM_WORKERS = BASE_WORKERS + 4;
const STEADY_USE = 50;
const MAX_OUTPUT_BYTES = 2 ** 24;

/**
 * Runs steps of Lua on workers. A worker holds only the VM of its current step, and the steps queued behind that can be
 * revoked. So terminating a worker stops only one script.
 */
export class Pool {
  private workers: WorkerState[] = [];
  private queue: Job[] = [];
  private readonly activeVms = new Set<VmHandle>();
  private readonly arena = new SnapshotArena();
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
      this.setup = { module: await compileLua(memoryMb), limits: { memoryMb, depth, calls }, arena: this.arena.shared };
      this.spawn();
    } catch (error) {
      this.fail(error as Error);
    }
  });

  step(vmHandle: VmHandle, step: Step): Promise<StepResult> {
    return new Promise((resolve, reject) => {
      const refusal = vmHandle.lost ?? this.failure;
      if (refusal) return reject(refusal);
      vmHandle.job = { vmHandle, step, resolve, reject };
      this.queue.push(vmHandle.job);
      this.activeVms.add(vmHandle);
      if (step.first) this.scripts++;
      if (!this.setup) void this.prepare();
      this.watchdog ??= setInterval(() => this.watch(), TICK_MS);
      this.dispatch();
    });
  }

  /** Releases a VM. If one of its steps is running and does not end soon, its worker is terminated. */
  release(vmHandle: VmHandle, reason: Error): void {
    const { worker, job } = vmHandle;
    this.activeVms.delete(vmHandle);
    vmHandle.lost ??= reason;
    vmHandle.job = undefined;
    if (!worker) this.detach(vmHandle);
    if (!job) return;
    if (job.ticket === undefined) this.queue = this.queue.filter((queued) => queued !== job);
    else if (worker && worker.thread.progress.running === job.ticket)
      worker.thread.output.drainInto(vmHandle.budget.printed);
    job.reject(vmHandle.lost);
  }

  async close(): Promise<void> {
    clearInterval(this.watchdog);
    clearInterval(this.reaper);
    this.fail(new CallError("unavailable", "The server is shutting down."));
    await Promise.all(this.workers.map((worker) => worker.thread.end()));
  }

  private fail(error: Error): void {
    this.failure = error;
    for (const { vmHandle } of this.queue) this.release(vmHandle, error);
  }

  private spawn(): void {
    if (!this.setup || this.failure || this.workers.length >= MAX_WORKERS) return;
    const thread = new Thread(this.setup, Math.min(this.limits.resultBytes, MAX_OUTPUT_BYTES), {
      ready: () => {
        worker.ready = true;
        this.dispatch();
      },
      report: (report) => this.finish(worker, report),
      evicted: (parked) => {
        if (worker.resident) this.detach(worker.resident, parked);
        worker.resident = undefined;
        this.dispatch();
      },
      crashed: (error) => {
        this.requeue(worker);
        for (const vmHandle of [worker.jobs[0]?.vmHandle, worker.resident]) if (vmHandle) this.release(vmHandle, error);
        this.retire(worker);
        // A worker that failed to start would fail again, so fail the queued steps.
        if (worker.ready) return;
        this.scripts = 0;
        for (const { vmHandle } of this.queue) this.release(vmHandle, error);
      },
    });
    const worker: WorkerState = { thread, ready: false, jobs: [], averageMs: 0, lastUsed: performance.now() };
    this.workers.push(worker);
  }

  private retire(worker: WorkerState): void {
    this.workers = this.workers.filter((other) => other !== worker);
    void worker.thread.end().then(() => {
      for (const vmHandle of [worker.jobs[0]?.vmHandle, worker.resident]) if (vmHandle) this.detach(vmHandle);
    });
    if (this.workers.length === 0 && worker.ready) this.spawn();
  }

  private dispatch(): void {
    const stalled = new Set<string>();
    for (let index = 0; index < this.queue.length; ) {
      const job = this.queue[index] as Job;
      const { worker: own, budget } = job.vmHandle;
      const worker = own ?? (stalled.has(budget.owner) ? undefined : chooseWorker(this.workers, budget.owner));
      if (worker && !own?.jobs.length) {
        this.queue.splice(index, 1);
        this.send(worker, job);
        continue;
      }
      if (!own && stalled.add(budget.owner).size > this.workers.length) return;
      index++;
    }
  }

  private send(worker: WorkerState, job: Job): void {
    const { vmHandle, step } = job;
    if (worker.resident === vmHandle) worker.resident = undefined;
    vmHandle.worker = worker;
    vmHandle.arenaSlot ??= this.arena.take();
    const { input, first, keep, clock, vm = vmHandle.parked } = step;
    const isAlone = this.activeVms.size === 1;
    worker.jobs.push(job);
    job.ticket = worker.thread.send({
      input,
      first,
      keep,
      clock,
      vm,
      arenaSlot: vmHandle.arenaSlot,
      outputBytes: vmHandle.budget.outputBytes,
      isAlone,
    });
  }

  private finish(worker: WorkerState, report: Report): void {
    const job = worker.jobs.shift();
    if (!job) return;
    const { vmHandle } = job;
    const { budget } = vmHandle;
    const { ms, printed, requests, parked } = report;
    worker.averageMs += (ms - worker.averageMs) / 8;
    worker.lastUsed = performance.now();
    budget.cpuMs -= ms;
    if (printed && !vmHandle.lost) {
      budget.outputBytes -= printed.bytes;
      budget.printed.dropped += printed.dropped;
      for (const line of printed.lines) budget.printed.lines.push(line);
    }
    vmHandle.job = undefined;
    if (requests && parked === undefined) {
      this.setParked(vmHandle, undefined);
      worker.resident = vmHandle;
    } else this.detach(vmHandle, parked);
    if (requests && budget.cpuMs < 0) this.release(vmHandle, this.outOfTime());
    if (vmHandle.lost) job.reject(vmHandle.lost);
    else job.resolve(report);
    if (this.queue.length) this.dispatch();
  }

  /** Records that no worker has the VM any longer. */
  private detach(vmHandle: VmHandle, parked?: Snapshot): void {
    vmHandle.worker = undefined;
    this.setParked(vmHandle, vmHandle.lost ? undefined : parked);
    if (vmHandle.arenaSlot !== undefined && typeof vmHandle.parked !== "number") {
      this.arena.giveBack(vmHandle.arenaSlot);
      vmHandle.arenaSlot = undefined;
    }
    const isLarge = typeof vmHandle.parked === "object" && vmHandle.parked.length > 2 ** 20;
    if (isLarge && this.imageBytes > Math.max(512, this.limits.memoryMb * 4) * 2 ** 20)
      this.release(vmHandle, new TransientError("busy", "Too many large scripts are waiting at once."));
  }

  private setParked(vmHandle: VmHandle, parked: Snapshot | undefined): void {
    const sizeOf = (each: Snapshot | undefined) => (typeof each === "object" ? each.length : 0);
    this.imageBytes += sizeOf(parked) - sizeOf(vmHandle.parked);
    vmHandle.parked = parked;
  }

  /** Moves the steps that a worker has not started back to the head of the queue. */
  private requeue(worker: WorkerState): void {
    const first = worker.thread.revoke();
    const index = worker.jobs.findIndex(({ ticket }) => ticket === first);
    const jobs = index < 0 ? [] : worker.jobs.splice(index);
    for (const job of jobs) {
      job.ticket = undefined;
      // This step's VM exists only on that worker, so it must stay there.
      if (job.step.vm === undefined && job.vmHandle.parked === undefined) worker.resident = job.vmHandle;
      else this.detach(job.vmHandle, job.vmHandle.parked);
    }
    this.queue.unshift(...jobs.filter(({ vmHandle }) => !vmHandle.lost));
  }

  private outOfTime(): CallError {
    const advice = "Look for a loop that never ends, and let filters and aggregates do the heavy work.";
    return new CallError("cpu_limit", `The script ran Lua for more than ${this.limits.cpuMs} ms. ${advice}`);
  }

  /** Requeues the steps behind a slow one, and terminates the slow one if it is over its CPU limit or was cancelled. */
  private checkSlowStep(worker: WorkerState): void {
    const { thread, jobs } = worker;
    const { progress } = thread;
    if (progress.runningMs < MAX_QUEUE_WAIT_MS) return;
    this.requeue(worker);
    // With its other steps revoked and its earlier reports received, the worker holds only this script.
    const [ticket, ms] = [progress.running, progress.runningMs];
    thread.drain();
    const [job, other] = jobs;
    if (!job || other || job.ticket !== ticket || !(job.vmHandle.lost || ms > job.vmHandle.budget.cpuMs)) return;
    job.vmHandle.budget.cpuMs -= ms;
    this.release(job.vmHandle, this.outOfTime());
    this.retire(worker);
  }

  /** Runs on a timer while there is work. Adds workers while slow steps occupy the others. */
  private watch(): void {
    for (const worker of this.workers) this.checkSlowStep(worker);
    this.dispatch();
    const { workers, queue } = this;
    const long = workers.filter(isLong).length;
    // The queue may hold more slow steps, so grow by doubling, and keep one worker spare.
    const wanted = long ? Math.min(queue.length, long) + 1 : Number(queue.length > 0) * BASE_WORKERS;
    for (let quick = workers.length - long; quick < wanted; quick++) this.spawn();
    const isWarming = this.scripts >= STEADY_USE && workers.length < WARM_WORKERS;
    if (isWarming && workers.every((worker) => worker.ready)) this.spawn();
    if (workers.some(({ jobs }) => jobs.length) || queue.length > 0 || (isWarming && !this.failure)) return;
    clearInterval(this.watchdog);
    this.watchdog = undefined;
  }

  private reap(): void {
    for (const worker of this.workers) {
      const isIdle =
        worker.ready && !worker.jobs.length && !worker.resident && performance.now() - worker.lastUsed > IDLE_MS;
      if (isIdle && this.workers.length > WARM_WORKERS) this.retire(worker);
    }
  }
}
