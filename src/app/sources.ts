import { CallError, ConfigError, messageOf } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import { memo } from "../base/memo.js";
import { quote, suggestFrom } from "../base/suggest.js";
import type { Callables, Source } from "../catalog/callable.js";
import type { OwnSqlRunner } from "../catalog/own-sql.js";
import type { Database } from "../database/database.js";
import { DatabaseMonitor } from "../database/monitor.js";
import type { DatabaseLocation } from "../engines/index.js";
import { openDatabase, sqlitePath } from "../engines/index.js";
import type { ActionsSource } from "../sources/actions/source.js";
import type { PerCallerSupport } from "../sources/oauth/caller-accounts.js";
import type { SqlSourceConfig } from "../sql/config.js";
import type { SharedDatabaseState } from "../sql/transaction/unit-of-work.js";
import type { Settings } from "./config.js";
import { importModule } from "./config-file.js";

type SourceConfig = Settings["sources"][string];

function allowsWrites({ allow, resources = {} }: SqlSourceConfig): boolean {
  const rules = [allow, ...Object.values(resources).map((resource) => resource?.allow)];
  return rules.some((each) => each?.write || each?.create || each?.update || each?.delete);
}

/** Opens the sources. Each kind's code, and its driver, loads only when the configuration has one. */
export class Sources {
  readonly all: Source[] = [];
  private readonly monitorsByDatabase = new Map<Database, DatabaseMonitor>();
  /** Sources with the same location share one pool, and so one transaction in each script. */
  private readonly databases = new Map<unknown, ReturnType<typeof openDatabase>>();
  private readonly actions = new Map<string, ActionsSource>();
  private readonly ownSql = new Map<string, OwnSqlRunner>();
  private readonly sharedStates = new Map<string, SharedDatabaseState>();

  constructor(
    private readonly settings: Settings,
    private readonly logger: Logger,
    private readonly perCallerSupport: PerCallerSupport,
  ) {}

  get monitors(): DatabaseMonitor[] {
    return [...this.monitorsByDatabase.values()];
  }

  async open(): Promise<void> {
    // Actions come first, since one that writes in a database's transaction decides how that is opened.
    for (const [name, config] of Object.entries(this.settings.sources)) await this.readActions(name, config);
    const outcomes = await Promise.allSettled(
      Object.entries(this.settings.sources).map(([name, config]) => this.openOne(name, config)),
    );
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
  }

  private async readActions(source: string, config: SourceConfig): Promise<void> {
    if (!("actions" in config) || !config.actions) return;
    const actions = typeof config.actions === "string" ? await importModule(config.actions) : config.actions;
    const { createActionsSource } = await import("../sources/actions/source.js");
    const ownSqlOf = (name: string) => this.ownSql.get(name) as OwnSqlRunner;
    const own = createActionsSource(actions, config, {
      source,
      logger: this.logger,
      onError: config.onError,
      ownSqlOf,
    });
    const databases = Object.entries(this.settings.sources).flatMap(([name, each]) => ("sql" in each ? name : []));
    for (const { action, source: named } of own.transactions.filter((each) => !databases.includes(each.source)))
      throw new ConfigError(
        `sources.${source}.actions.${action}.transaction: ${quote(named)} is no SQL source.${suggestFrom(named, databases, "SQL sources")}`,
      );
    this.actions.set(source, own);
  }

  private isWrittenByAction(source: string): boolean {
    return [...this.actions.values()].some(({ transactions }) =>
      transactions.some((each) => each.source === source && each.isWrite),
    );
  }

  async reload(): Promise<void> {
    const outcomes = await Promise.allSettled(this.all.map((source) => source.reload?.()));
    for (const [index, outcome] of outcomes.entries()) {
      if (outcome.status === "fulfilled") continue;
      const name = quote(this.all[index]?.name ?? "");
      throw new CallError(
        "unavailable",
        `The schema of ${name} cannot be read, so it stays as it was: ${messageOf(outcome.reason)}`,
      );
    }
  }

  async close(): Promise<void> {
    await Promise.allSettled([
      ...this.all.map((source) => source.close?.()),
      ...[...this.databases.values()].map(async (opening) => (await opening).database.close()),
    ]);
  }

  private async openOne(name: string, config: SourceConfig): Promise<void> {
    const { logger, all, perCallerSupport } = this;
    const context = { logger, limits: this.settings.limits, perCallerSupport };
    if ("openapi" in config)
      all.push(await (await import("../sources/openapi/source.js")).createOpenApiSource(name, config, context));
    if ("mcp" in config)
      all.push(await (await import("../sources/mcp/source.js")).createMcpSource(name, config, context));
    const own = this.actions.get(name);
    const taken = new Set(own?.callables().keys());
    let tables: Callables = new Map();
    if ("sql" in config) {
      const [{ engine, database }, { SqlSource }] = await Promise.all([
        this.database(name, config),
        import("../sql/source.js"),
      ]);
      const sharedState = memo(this.sharedStates, database.id, () => ({ writers: new Set<Database>() }));
      const monitor = memo(this.monitorsByDatabase, database, () => new DatabaseMonitor(name, database, logger));
      const source = await SqlSource.open({ name, config, engine, database, monitor, sharedState, logger, taken });
      if (this.isWrittenByAction(name)) sharedState.writers.add(database);
      this.ownSql.set(name, source.ownSql);
      tables = source.callables();
      all.push(source);
    }
    if (!own) return;
    const clash = [...taken].find((path) => tables.has(path));
    if (clash)
      throw new ConfigError(
        `sources.${name}.actions: ${quote(clash)} is already a callable of the database. Rename the action.`,
      );
    all.push(own);
  }

  private database(name: string, config: SqlSourceConfig & { sql: DatabaseLocation }) {
    const { sources, store, readOnly, limits } = this.settings;
    const keyOf = (location: DatabaseLocation) => sqlitePath(location) ?? location;
    const key = keyOf(config.sql);
    if (store && sqlitePath(store) === key)
      throw new ConfigError(`store: it needs a file of its own, not that of the source ${quote(name)}.`);
    const sharing = Object.entries(sources).flatMap(([other, each]) =>
      "sql" in each && keyOf(each.sql) === key ? { other, each } : [],
    );
    const runsOwnWrites = sharing.some(({ other }) => this.isWrittenByAction(other));
    const writable = !readOnly && (runsOwnWrites || sharing.some(({ each }) => allowsWrites(each)));
    const database =
      this.databases.get(key) ??
      openDatabase(config.sql, {
        mode: writable ? "write" : "read",
        poolSize: config.poolSize,
        timeoutMs: limits.timeoutMs,
        runsOwnWrites,
      });
    this.databases.set(key, database);
    return database.catch((error: unknown) => {
      throw error instanceof ConfigError ? new ConfigError(`sources.${name}: ${error.message}`) : error;
    });
  }
}
