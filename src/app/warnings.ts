import { compareText } from "../base/names.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Settings } from "./config.js";
import type { Listeners } from "./recorder.js";

const SAFE_SECRET_LENGTH = 32;

/** The warnings for the operator. They are logged at startup, and `check` prints them. */
export function warningsOf({ settings, catalog }: { settings: Settings; catalog: Catalog }): string[] {
  const isWeak = (settings.auth?.jwt?.secret?.length ?? Infinity) < SAFE_SECRET_LENGTH;
  return [
    ...(isWeak ? [`auth.jwt.secret could be guessed. Use at least ${SAFE_SECRET_LENGTH} random characters`] : []),
    ...catalog.sources.toSorted((a, b) => compareText(a.name, b.name)).flatMap((source) => source.warnings?.() ?? []),
  ];
}

/** For a long-running app. Short commands leave the warnings to `check`. */
export function logWarnings(core: { settings: Settings; catalog: Catalog; listeners: Listeners }): void {
  for (const warning of warningsOf(core)) core.listeners.logger.warn({}, warning);
}
