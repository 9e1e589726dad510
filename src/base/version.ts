// The entry points import this file first, so that a bundled copy stops before anything else fails.

import { createRequire } from "node:module";

/** Tidelock starts workers and reads files by their paths in its package, which a bundle does not keep. */
function readVersion(): string {
  try {
    const { name, version } = createRequire(import.meta.url)("../../package.json") as Record<string, string>;
    if (name === "tidelock" && version) return version;
  } catch {
    // The error below says what to do.
  }
  throw new Error('Tidelock cannot run from a bundle: mark "tidelock" as external, as in esbuild --external:tidelock.');
}

export const VERSION = readVersion();
