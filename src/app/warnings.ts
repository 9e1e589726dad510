import { compareText } from "../base/names.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Settings } from "./config.js";
import type { Audience } from "./recorder.js";

const SAFE_SECRET_LENGTH = 32;

/** What would surprise the operator. The log has it at the start, and `check` prints it. */
export function warningsOf({ settings, catalog }: { settings: Settings; catalog: Catalog }): string[] {
  const isWeak = (settings.auth?.jwt?.secret?.length ?? Infinity) < SAFE_SECRET_LENGTH;
  return [
    ...(isWeak ? [`auth.jwt.secret could be guessed. Use at least ${SAFE_SECRET_LENGTH} random characters`] : []),
    ...catalog.sources.toSorted((a, b) => compareText(a.name, b.name)).flatMap((source) => source.warnings?.() ?? []),
  ];
}

/** For an app that goes on running. A command that ends at once leaves them to `check`. */
export function logWarnings(core: { settings: Settings; catalog: Catalog; audience: Audience }): void {
  for (const warning of warningsOf(core)) core.audience.logger.warn({}, warning);
}
