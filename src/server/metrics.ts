import { Counter, Gauge, Histogram, Registry } from "prom-client";
import type { Core } from "../app/core.js";

const SECONDS = [0.001, 0.005, 0.025, 0.1, 0.25, 1, 5, 30];

/** No label names a caller or a callable, or holds text that a script chose. */
export function createMetrics({ listeners, evaluator }: Core, countSessions: () => number) {
  const registry = new Registry();
  const registers = [registry];
  const gauge = (name: string, help: string, read: () => number) =>
    new Gauge({
      name,
      help,
      registers,
      collect() {
        this.set(read());
      },
    });
  gauge("tidelock_evals_running", "Scripts running now", () => evaluator.active);
  gauge("tidelock_sessions", "Open sessions of 2025 clients", countSessions);
  gauge("process_resident_memory_bytes", "Resident memory", () => process.memoryUsage.rss());
  const evals = new Counter({
    name: "tidelock_evals_total",
    help: "Scripts by outcome",
    labelNames: ["outcome"],
    registers,
  });
  const evalSeconds = new Histogram({
    name: "tidelock_eval_seconds",
    help: "Duration of scripts",
    buckets: SECONDS,
    registers,
  });
  const calls = new Counter({
    name: "tidelock_calls_total",
    help: "Backend calls",
    labelNames: ["source", "decision", "outcome"],
    registers,
  });
  const callSeconds = new Histogram({
    name: "tidelock_call_seconds",
    help: "Duration of backend calls",
    labelNames: ["source"],
    buckets: SECONDS,
    registers,
  });
  const requests = new Counter({
    name: "tidelock_http_requests_total",
    help: "Requests to /mcp",
    labelNames: ["status"],
    registers,
  });
  listeners.evalListeners.add(({ outcome, durationMs }) => {
    evals.inc({ outcome });
    evalSeconds.observe(durationMs / 1000);
  });
  listeners.callListeners.add(({ call, kind, decision, code, durationMs }) => {
    const source = kind ? call.split(".", 1)[0] : "unknown";
    calls.inc({ source, decision, outcome: code ?? "ok" });
    callSeconds.observe({ source }, durationMs / 1000);
  });
  return { registry, requests };
}
