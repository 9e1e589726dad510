import { ConfigError } from "../base/errors.js";
import type { Catalog } from "../catalog/catalog.js";
import type { App } from "./app.js";
import type { Settings } from "./config.js";
import type { Evaluator } from "./evaluator.js";
import type { Audience } from "./recorder.js";
import type { RunDesk } from "./runs.js";

/** What the tools, the servers and the commands need beyond the public surface. */
export interface Internals {
  settings: Settings;
  catalog: Catalog;
  audience: Audience;
  evaluator: Evaluator;
  desk: RunDesk;
}

export const internals = new WeakMap<App, Internals>();

export function internalsOf(app: App): Internals {
  const found = internals.get(app);
  if (!found) throw new ConfigError("Expected an app that `await createApp(...)` gave.");
  return found;
}
