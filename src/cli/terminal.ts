// Output, exit codes and signals for the commands.

import { printable } from "../base/suggest.js";

/** Prints a result to stdout, with terminal control characters escaped. */
export const print = (text: string): void => void process.stdout.write(`${printable(text)}\n`);

export const warn = (text: string): void => void process.stderr.write(`${printable(text)}\n`);

export const EXIT = { ok: 0, failed: 1, usage: 2 } as const;

/** Windows has no SIGTERM: its service managers send Ctrl-Break. */
const STOP_SIGNALS = ["SIGINT", "SIGTERM", "SIGBREAK"];

/** Settles on the first request to stop. A second one ends the process at once. */
export function interrupted(): Promise<void> {
  return new Promise((resolve) => {
    const stop = () => {
      for (const signal of STOP_SIGNALS) process.off(signal, stop);
      resolve();
    };
    for (const signal of STOP_SIGNALS) process.on(signal, stop);
  });
}

/** Calls `reload` on SIGHUP. Not on Windows, where that signal means that the console was closed. */
export function onReloadSignal(reload: () => void): void {
  if (process.platform !== "win32") process.on("SIGHUP", reload);
}
