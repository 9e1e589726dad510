import { compareText } from "../base/names.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Settings } from "./config.js";
import type { Listeners } from "./recorder.js";

const SAFE_SECRET_LENGTH = 32;

function upstreamWarnings({ sources, auth, store }: Settings): string[] {
  return Object.entries(auth ? sources : {}).flatMap(([name, source]) => {
    const grant = "oauth" in source ? source.oauth?.grant : undefined;
    if (grant === "authorization_code" && !auth?.browser)
      return `sources.${name}.oauth: callers on HTTP cannot sign in until \`auth.browser\` is set`;
    if (grant === "authorization_code" && (!store || auth?.browser === true))
      return `sources.${name}.oauth: tokens are kept on this machine only. Replicas share them with a \`store\` and \`auth.browser.secret\``;
    const isShared =
      "mcp" in source && source.perCaller === undefined && (grant ?? "client_credentials") === "client_credentials";
    return isShared
      ? `sources.${name}: callers may share one connection, and so any state that the server keeps, such as a browser's cookies. Set \`perCaller\` to true or false`
      : [];
  });
}

/** The warnings for the operator. They are logged at startup, and `check` prints them. */
export function warningsOf({ settings, catalog }: { settings: Settings; catalog: Catalog }): string[] {
  const isWeak = (settings.auth?.jwt?.secret?.length ?? Infinity) < SAFE_SECRET_LENGTH;
  return [
    ...(isWeak ? [`auth.jwt.secret could be guessed. Use at least ${SAFE_SECRET_LENGTH} random characters`] : []),
    ...upstreamWarnings(settings),
    ...catalog.sources.toSorted((a, b) => compareText(a.name, b.name)).flatMap((source) => source.warnings?.() ?? []),
  ];
}

/** For a long-running app. Short commands leave the warnings to `check`. */
export function logWarnings(core: { settings: Settings; catalog: Catalog; listeners: Listeners }): void {
  for (const warning of warningsOf(core)) core.listeners.logger.warn({}, warning);
}
