import { createRequire } from "node:module";
import type Pino from "pino";
import type { Logger } from "../base/logger.js";
import { once } from "../base/memo.js";
import type { Settings } from "./config.js";

const LEVELS = ["info", "warn", "error", "silent"] as const;

function openLog(): Logger {
  const pino: typeof Pino = createRequire(import.meta.url)("pino");
  const options = {
    base: undefined,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (level: string) => ({ level }) },
  };
  // Write through the stream and drop lines when it backs up, so that a client that never reads stderr cannot block the
  // server.
  const write = (line: string) => process.stderr.writableLength < 2 ** 23 && process.stderr.write(line);
  return pino(options, { write });
}

/** Logs JSON lines to stderr, since stdout may carry the protocol. pino is loaded with the first line. */
export function createLogger(setting: Settings["log"] = "warn"): Logger {
  if (typeof setting !== "string") return setting;
  const log = once(openLog);
  const writer = (level: keyof Logger): Logger["info"] =>
    LEVELS.indexOf(level) < LEVELS.indexOf(setting) ? () => {} : (fields, message) => log()[level](fields, message);
  return { info: writer("info"), warn: writer("warn"), error: writer("error") };
}
