// The entry point of a Lua worker thread.

import { receiveMessageOnPort, workerData } from "node:worker_threads";
import { OutputBuffer, type Printed } from "./output.js";
import type { Report, Snapshot, StepMessage, WorkerMessage, WorkerSetup } from "./protocol.js";
import { Progress, SnapshotArena, SPIN_MS } from "./shared.js";
import { Vm } from "./vm.js";

const KEEP_GROWN_MS = 5000;

const setup = workerData as WorkerSetup;
const { module, limits, port } = setup;
const [output, progress, arena] = [
  new OutputBuffer(setup.output),
  new Progress(setup.progress),
  new SnapshotArena(setup.arena),
];
const createVm = () => new Vm(module, limits, output);
const send = (message: WorkerMessage, image?: Snapshot) =>
  port.postMessage(message, typeof image === "object" ? [image.buffer as ArrayBuffer] : undefined);

const steps: StepMessage[] = [];
let vm = createVm();
let isClean = true;
/** The last step of the script that waits in the VM. */
let resident: StepMessage | undefined;

/** WebAssembly memory never shrinks, so only a new instance frees it. */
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

function park({ arenaSlot }: StepMessage): Snapshot {
  const room = arena.at(arenaSlot, vm.machine.imageSize);
  const image = vm.machine.snapshot(room);
  resident = undefined;
  return room ? room.length : image;
}

function load({ vm: wanted, arenaSlot }: StepMessage): void {
  if (wanted === undefined) return;
  if (resident) {
    const evicted = park(resident);
    send({ evicted }, evicted);
  }
  const image = typeof wanted === "number" ? arena.at(arenaSlot, wanted) : wanted;
  if (!isClean && (image === "clean" || vm.machine.hasGrown)) clean();
  if (image instanceof Uint8Array) vm.machine.restore(image);
}

function receiveSteps(): boolean {
  const received = receiveMessageOnPort(port);
  if (received) steps.push(...received.message);
  return !!received;
}

function perform(message: StepMessage): void {
  load(message);
  isClean = false;
  output.open(message.outputBytes);
  progress.begin(message.ticket);
  const report: Report = Object.assign(vm.step(message), { ms: progress.runningMs });
  if (!output.isEmpty) {
    const printed: Printed = { lines: [], dropped: 0 };
    report.printed = { bytes: output.drainInto(printed), ...printed };
  }
  const hasMore = steps.length > 0 || receiveSteps();
  resident = report.requests && message;
  if (resident && hasMore) report.parked = park(message);
  if (message.keep && !report.requests) report.image = vm.machine.snapshot();
  progress.end();
  send(report, report.parked ?? report.image);
  // Reset after sending the report, so that the next script finds a clean VM.
  if (!resident && !hasMore) clean();
}

function spinForSteps(): boolean {
  for (const end = performance.now() + SPIN_MS; performance.now() < end; ) if (receiveSteps()) return true;
  return false;
}

let asleepSince = 0;

port.on("message", (first: StepMessage[]) => {
  const isInDemand = performance.now() - asleepSince < SPIN_MS;
  steps.push(...first);
  let isAlone = false;
  do {
    for (let message = steps.shift(); message; message = steps.shift()) {
      isAlone = message.isAlone;
      if (progress.claim(message.ticket)) perform(message);
    }
  } while (isAlone && isInDemand && spinForSteps());
  asleepSince = performance.now();
});

send("ready");
