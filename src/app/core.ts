// The app's interface, apart from its implementation, so that a server can answer its client before all of that has
// loaded.

import type { Readable } from "node:stream";
import type { ErrorInfo } from "../base/errors.js";
import { ConfigError } from "../base/errors.js";
import type { Caller } from "../catalog/caller.js";
import type { Catalog } from "../catalog/catalog.js";
import type { DatabaseMonitor } from "../database/monitor.js";
import type { Docs } from "../docs/docs.js";
import type { FileService } from "../files/service.js";
import type { Settings } from "./config.js";
import type { EvalOptions, EvalResult, Evaluator } from "./evaluator.js";
import type { Listeners } from "./recorder.js";
import type { RunService, Runs } from "./runs.js";
import type { Session } from "./session.js";

/** One of the four tools, as a model would be given it. */
export interface AgentTool {
  name: string;
  description: string;
  inputSchema: Record<string, unknown>;
  /** Gives the text of the tool's answer. */
  call(input: Record<string, unknown>): Promise<string>;
}

/** A running Tidelock: its sources, its store and its Lua workers. */
export interface App {
  readonly name: string;
  /** Runs a script as a caller. It never rejects for what a script does: look at `error`. */
  eval(script: string, options?: EvalOptions): Promise<EvalResult>;
  /** Resumes a run that answered `approval_required`, as the same caller. */
  resume(run: string, options?: Omit<EvalOptions, "args" | "dryRun">): Promise<EvalResult>;
  /** Compiles a script without running it. */
  check(script: string): Promise<{ ok: boolean; error?: ErrorInfo }>;
  /** The pages and the search, as this caller sees them. */
  docs(caller?: Caller): Docs;
  /** The four tools and their instructions, bound to this caller, for an agent in the same process. */
  tools(caller?: Caller): { instructions: string; tools: AgentTool[] };
  /** Opens a Lua VM that is kept between evals. */
  open(caller?: Caller): Session;
  readonly runs: Runs;
  readonly files: {
    /** Streams a file of an answer. Rejects with `not_found` if it is not this caller's, or has expired. */
    read(uri: string, caller?: Caller): Promise<Readable>;
  };
  /**
   * Reloads the databases' schemas. A resource whose settings no longer match is disabled, and the rest keep working.
   */
  reload(): Promise<void>;
  /** Stops running scripts, rolls them back, and closes the sources and the store. */
  close(): Promise<void>;
}

/** An app with the parts that the tools, the servers and the commands are built on. */
export interface Core {
  app: Omit<App, "tools">;
  settings: Settings;
  catalog: Catalog;
  listeners: Listeners;
  evaluator: Evaluator;
  runService: RunService;
  files: FileService;
  /** One for each database, and for the store. */
  monitors: DatabaseMonitor[];
}

export const cores = new WeakMap<App, Core>();

/** Finds the internals of an app that a program passed to a public function. */
export function coreOf(app: App): Core {
  const core = cores.get(app);
  if (!core) throw new ConfigError("Expected an app that `await createApp(...)` gave.");
  return core;
}
