// The entry point of a Lua worker thread.

import { receiveMessageOnPort, workerData } from "node:worker_threads";
import { OutputBuffer, type Printed } from "./output.js";
import type { Order, Parked, Report, WorkerMessage, WorkerSetup } from "./protocol.js";
import { LINGER_MS, Progress, Shelf } from "./shared.js";
import { Vm } from "./vm.js";

const KEEP_GROWN_MS = 5000;

const setup = workerData as WorkerSetup;
const { module, limits, port } = setup;
const [output, progress, shelf] = [
  new OutputBuffer(setup.output),
  new Progress(setup.progress),
  new Shelf(setup.shelf),
];
const createVm = () => new Vm(module, limits, output);
const send = (message: WorkerMessage, image?: Parked) =>
  port.postMessage(message, typeof image === "object" ? [image.buffer as ArrayBuffer] : undefined);

const orders: Order[] = [];
let vm = createVm();
let isClean = true;
/** The last step of the script that waits in the VM. */
let staying: Order | undefined;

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

function park({ place }: Order): Parked {
  const room = shelf.at(place, vm.machine.imageSize);
  const image = vm.machine.snapshot(room);
  staying = undefined;
  return room ? room.length : image;
}

function load({ vm: wanted, place }: Order): void {
  if (wanted === undefined) return;
  if (staying) {
    const evicted = park(staying);
    send({ evicted }, evicted);
  }
  const image = typeof wanted === "number" ? shelf.at(place, wanted) : wanted;
  if (!isClean && (image === "clean" || vm.machine.hasGrown)) clean();
  if (image instanceof Uint8Array) vm.machine.restore(image);
}

function takeOrders(): boolean {
  const received = receiveMessageOnPort(port);
  if (received) orders.push(...received.message);
  return !!received;
}

function perform(order: Order): void {
  load(order);
  isClean = false;
  output.open(order.outputBytes);
  progress.begin(order.ticket);
  const report: Report = Object.assign(vm.step(order), { ms: progress.runningMs });
  if (!output.isEmpty) {
    const printed: Printed = { lines: [], dropped: 0 };
    report.printed = { bytes: output.drainInto(printed), ...printed };
  }
  const hasMore = orders.length > 0 || takeOrders();
  staying = report.requests && order;
  if (staying && hasMore) report.parked = park(order);
  if (order.keep && !report.requests) report.image = vm.machine.snapshot();
  progress.end();
  send(report, report.parked ?? report.image);
  // Reset after sending the report, so that the next script finds a clean VM.
  if (!staying && !hasMore) clean();
}

function lingerForOrders(): boolean {
  for (const end = performance.now() + LINGER_MS; performance.now() < end; ) if (takeOrders()) return true;
  return false;
}

let asleepSince = 0;

port.on("message", (first: Order[]) => {
  const isInDemand = performance.now() - asleepSince < LINGER_MS;
  orders.push(...first);
  let isAlone = false;
  do {
    for (let order = orders.shift(); order; order = orders.shift()) {
      isAlone = order.isAlone;
      if (progress.claim(order.ticket)) perform(order);
    }
  } while (isAlone && isInDemand && lingerForOrders());
  asleepSince = performance.now();
});

send("ready");
