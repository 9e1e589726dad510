import type { Logger } from "../catalog/callable.js";
import type { Settings } from "./config.js";

/** JSON lines on stderr, since stdout may carry the protocol. */
export async function createLogger(setting: Settings["log"] = "warn"): Promise<Logger> {
  if (typeof setting !== "string") return setting;
  const { default: pino } = await import("pino");
  const options = {
    level: setting,
    base: undefined,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (level: string) => ({ level }) },
  };
  // Through the stream and not the descriptor: a client that never reads stderr must not block the server.
  const write = (line: string) => process.stderr.writableLength < 2 ** 23 && process.stderr.write(line);
  const logger: Logger = pino(options, { write });
  return logger;
}
