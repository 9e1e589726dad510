// Builds an app from its configuration: opens the sources and the store, and connects them to the Lua pool.

import { settledWithin } from "../base/concurrency.js";
import { CallError, ConfigError, fromInfo, messageOf } from "../base/errors.js";
import { once } from "../base/memo.js";
import { DAY_MS } from "../base/time.js";
import { validate } from "../base/validation.js";
import { ownerOf } from "../catalog/caller.js";
import { Catalog } from "../catalog/catalog.js";
import { CallerDocs, type Library } from "../docs/docs.js";
import { openDatabase } from "../engines/index.js";
import { FileService } from "../files/service.js";
import { Pool } from "../lua/pool.js";
import { NORMAL_RUN } from "../run/mode.js";
import { RetryQueues } from "../run/retry-queues.js";
import { MemoryApprovals } from "../store/approvals.js";
import type { Store } from "../store/store.js";
import { type Config, configSchema } from "./config.js";
import type { App, Core } from "./core.js";
import { Evaluator } from "./evaluator.js";
import { featuresOf } from "./features.js";
import { createLogger } from "./logger.js";
import { Modules } from "./modules.js";
import { Notifier } from "./notifier.js";
import { perCallerSupportFor } from "./per-caller-support.js";
import type { Listeners } from "./recorder.js";
import { RunService } from "./runs.js";
import { VmSession } from "./session.js";
import { Sources } from "./sources.js";

const CLEAN_UP_INTERVAL_MS = 3_600_000;
const FIRST_CLEAN_UP_WAIT_MS = 1000;

export async function openCore(config: Config, mode = NORMAL_RUN): Promise<Core> {
  const settings = validate(configSchema, config, "The configuration");
  const { limits, runs } = settings;
  const modules = new Modules(settings.modules);
  const logger = createLogger(settings.log);
  const pool = new Pool(limits);

  let store: Store | undefined;
  const perCallerSupport = perCallerSupportFor(
    settings,
    () => store,
    () => runService.pageUrl,
  );
  const sources = new Sources(settings, logger, perCallerSupport);
  const release = async () => {
    const accounts = sources.all.flatMap((source) => source.accounts ?? []);
    const closing = Promise.all([pool.close(), sources.close()]);
    // Ending an MCP session may start a renewal, whose token must reach the store.
    if (accounts.length) await closing.then(() => Promise.all(accounts.map((each) => each.finishRenewals())));
    await Promise.all([closing, store?.close()]);
  };
  try {
    await sources.open();
    if (settings.store) {
      const { Store } = await import("../store/store.js");
      const { database } = await openDatabase(settings.store, { mode: "create" });
      store = await Store.open(database, logger, limits.timeoutMs);
    }
  } catch (error) {
    await release();
    throw error;
  }

  const check: App["check"] = async (script) => {
    const { error } = await evaluator.compile(script);
    return error ? { ok: false, error } : { ok: true };
  };
  const compile = async (script: string) => {
    const { error } = await check(script);
    if (error)
      throw error.line
        ? new CallError(error.code, `Line ${error.line} of the script to save: ${error.message}`)
        : fromInfo(error);
  };
  const catalog = new Catalog([...sources.all, ...(store?.sources(compile) ?? [])]);
  const listeners: Listeners = {
    logger,
    callListeners: new Set(settings.onCall && [settings.onCall]),
    evalListeners: new Set(),
    runLog: store?.log,
  };
  const approvals = store?.approvals ?? new MemoryApprovals();
  const runService = new RunService(approvals, store?.log, runs, runs.notify && new Notifier(runs.notify, logger));
  const { publicUrl } = settings.http;
  if (settings.auth?.browser && publicUrl) runService.pageUrl = new URL("approvals", publicUrl).href;
  const files = new FileService(settings.files, limits.fileBytes, store?.files, logger);
  const evaluator = new Evaluator(
    settings,
    catalog,
    { pool, modules, files, globals: settings.globals, retryQueues: new RetryQueues() },
    listeners,
    runService,
    mode,
  );
  const library: Library = {
    catalog,
    limits,
    features: (caller) => featuresOf({ settings, catalog }, caller),
    searcher: once(async () => new (await import("../docs/search.js")).Searcher()),
    savedScripts: async (caller) => (await store?.savedScripts(caller)) ?? [],
  };

  const tidy = async () => {
    await files.removeExpired();
    const horizon = Math.floor(Date.now() - runs.retentionDays * DAY_MS);
    await store?.log.forget(horizon);
    // With a store, an approval is kept as long as its run, since it records the decision.
    await approvals.forgetExpired(store ? horizon : Date.now());
  };
  const cleanUp = () =>
    tidy().catch((error: unknown) => logger.warn({ error: messageOf(error) }, "old runs and files cannot be removed"));
  const cleanUpTimer = setInterval(cleanUp, CLEAN_UP_INTERVAL_MS).unref();
  await settledWithin(FIRST_CLEAN_UP_WAIT_MS, cleanUp());

  const app: Core["app"] = {
    name: settings.name,
    eval: (script, options) => evaluator.evaluate({ kind: "eval", script, args: options?.args }, options),
    resume: (run, options) => evaluator.evaluate(String(run), options),
    check,
    docs: (caller) => new CallerDocs(library, evaluator.callerOf(caller)),
    open(caller) {
      if (caller && "dryRun" in caller && caller.dryRun)
        throw new ConfigError("A session cannot be a dry run as a whole. Give `dryRun` to each of its evals.");
      return new VmSession(evaluator, evaluator.callerOf(caller));
    },
    runs: {
      list: (options) => runService.list(options),
      show: (id) => runService.show(id),
      approve: runService.approve,
      decline: runService.decline,
    },
    files: { read: async (uri, caller = {}) => (await files.byUri(String(uri), ownerOf(caller))).open() },
    reload: () => sources.reload(),
    close: once(async () => {
      clearInterval(cleanUpTimer);
      await evaluator.close();
      await runService.close();
      files.close();
      await release();
    }),
  };
  for (const [name, source] of modules.sources) {
    const { error } = await check(source);
    if (error?.code !== "syntax_error") continue;
    await app.close();
    throw new ConfigError(`modules: ${name}.lua, line ${error.line}: ${error.message}`);
  }
  const monitors = [...sources.monitors, ...(store ? [store.monitor] : [])];
  return { app, settings, catalog, listeners, evaluator, runService, files, monitors };
}
