import { availableParallelism } from "node:os";
import { parentPort, receiveMessageOnPort, workerData } from "node:worker_threads";
import { OutputBuffer } from "./output.js";
import type { Step, WorkerMessage, WorkerSetup } from "./protocol.js";
import { Vm } from "./vm.js";

const KEEP_GROWN_MS = 5000;
/** Waking a sleeping thread costs more than a small step, so while steps come this quickly it stays awake for the next. */
const LINGER_MS = availableParallelism() > 1 ? 0.1 : 0;

const { module, limits, output } = workerData as WorkerSetup;
const createVm = () => new Vm(module, limits, new OutputBuffer(output));
const send = (message: WorkerMessage, image?: Uint8Array<ArrayBuffer>) =>
  parentPort?.postMessage(message, image && [image.buffer]);

let vm = createVm();
let isClean = true;

/** Wasm memory never shrinks, so only a new instance gives it back. */
function shrink(): void {
  if (isClean && vm.machine.hasGrown) vm = createVm();
}

function clean(): void {
  const { hasGrown, isLarge } = vm.machine;
  // Growing is slow, and one large script is often followed by another.
  if (hasGrown && !isLarge) vm = createVm();
  else vm.reset();
  if (isLarge) shrinking.refresh();
  isClean = true;
}

const shrinking = setTimeout(shrink, KEEP_GROWN_MS);

function perform(step: Step): void {
  if (step.evict) {
    const evicted = vm.machine.snapshot();
    send({ evicted }, evicted);
  }
  if (step.vm && !isClean) clean();
  if (step.vm instanceof Uint8Array) vm.machine.restore(step.vm);
  isClean = false;
  const result = vm.step(step);
  const image = step.keep && !result.requests ? vm.machine.snapshot() : undefined;
  if (image) result.image = image;
  send(result, image);
  // After the answer has gone, so that the next script finds a clean VM waiting.
  if (!result.requests) clean();
}

function lingerForStep(): Step | undefined {
  for (const end = performance.now() + LINGER_MS; parentPort && performance.now() < end; ) {
    const received = receiveMessageOnPort(parentPort);
    if (received) return received.message;
  }
  return undefined;
}

let asleepSince = 0;

parentPort?.on("message", (first: Step) => {
  const isInDemand = performance.now() - asleepSince < LINGER_MS;
  for (let step: Step | undefined = first; step; step = isInDemand ? lingerForStep() : undefined) perform(step);
  asleepSince = performance.now();
});

send("ready");
