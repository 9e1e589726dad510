import { z } from "zod";

// The largest delay that `setTimeout` accepts.
const LARGEST = 2 ** 31 - 1;

const limit = (fallback: number, description: string, min = 1, max = LARGEST) =>
  z.number().int().min(min).max(max).default(fallback).describe(description);

export const limitsSchema = z.strictObject({
  timeoutMs: limit(30_000, "Milliseconds from a script's start to its end, waiting included"),
  cpuMs: limit(5000, "Milliseconds that a script may spend running Lua"),
  memoryMb: limit(128, "Megabytes of Lua memory for one script", 1, 2000),
  calls: limit(10_000, "Backend calls in one script", 0),
  parallel: limit(16, "Backend calls of one script that run at once"),
  rows: limit(100_000, "Rows that one read may load, related rows included"),
  depth: limit(100, "Levels of nesting in a value", 1, 1000),
  scriptBytes: limit(262_144, "Bytes of one script, and of its arguments"),
  resultBytes: limit(24_000, "Bytes of one answer of the eval tool; a longer one is cut", 200),
  replyBytes: limit(16_777_216, "Bytes of one reply from a REST API or MCP server"),
  fileBytes: limit(268_435_456, "Bytes of files that one caller may have at once", 0, Number.MAX_SAFE_INTEGER),
  stateKeys: limit(1000, "Keys of saved state, and saved scripts, that one caller may keep"),
  stateBytes: limit(1_048_576, "Bytes of saved state, and of saved scripts, that one caller may keep"),
  concurrent: limit(2000, "Scripts that run at once"),
  concurrentPerCaller: limit(64, "Scripts that one actor runs at once"),
  requestsPerMinute: limit(6000, "HTTP requests a minute from one caller"),
});

export type Limits = z.output<typeof limitsSchema>;
