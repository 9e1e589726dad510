import { printable } from "../base/suggest.js";

/** Results go to stdout. Text from data and scripts cannot steer the terminal. */
export const print = (text: string): void => void process.stdout.write(`${printable(text)}\n`);

export const warn = (text: string): void => void process.stderr.write(`${printable(text)}\n`);

export const EXIT = { ok: 0, failed: 1, usage: 2 } as const;

/** Settles on the first Ctrl-C or SIGTERM. A second one ends the process at once. */
export function interrupted(): Promise<void> {
  return new Promise((resolve) => {
    const stop = () => {
      for (const signal of ["SIGINT", "SIGTERM"]) process.off(signal, stop);
      resolve();
    };
    for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, stop);
  });
}
