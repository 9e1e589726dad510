// Creates the callables of a SQL source: read, get, create, update, delete, their batches, and select.

import { CallError } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import { memo, once } from "../base/memo.js";
import { MemoryBudget } from "../base/memory.js";
import { formerSnakeCase } from "../base/names.js";
import { quote } from "../base/suggest.js";
import type { Callable, CallContext, Kind, OverviewPurpose } from "../catalog/callable.js";
import type { Caller } from "../catalog/caller.js";
import { isVisible } from "../catalog/catalog.js";
import type { ResourceInfo } from "../catalog/permissions.js";
import { type Database, DatabaseError } from "../database/database.js";
import type { DatabaseMonitor } from "../database/monitor.js";
import { ACTIONS, type CrudAction, type SqlSourceConfig } from "./config.js";
import type { Engine } from "./engine.js";
import { toCallError } from "./errors.js";
import type { SourceModel } from "./model.js";
import { PageWriter } from "./pages/describe.js";
import { Overview } from "./pages/overview.js";
import { permissionsOf } from "./pages/permissions.js";
import { describeSelect } from "./pages/select-page.js";
import { ViewKeys } from "./pages/view-keys.js";
import { beginWalk, Position } from "./read/each.js";
import { getRecord } from "./read/get.js";
import { parseRead } from "./read/parse.js";
import type { ReadQuery } from "./read/query.js";
import { runRead } from "./read/read.js";
import { CallerAccess } from "./rules/access.js";
import { isPossible, type Resource } from "./schema/model.js";
import { qualified } from "./schema/resources.js";
import type { SelectInput } from "./select/select.js";
import { parseSelect, SelectRunner } from "./select/select.js";
import { StatementExecutor } from "./transaction/executor.js";
import { type SharedDatabaseState, UnitOfWork } from "./transaction/unit-of-work.js";
import { parseBatch } from "./write/batch.js";
import { blockingFields, type RecordInput, recordParser } from "./write/input.js";
import { Writer } from "./write/write.js";

const KINDS: Record<CrudAction, Kind> = {
  read: "list",
  get: "get",
  create: "create",
  update: "update",
  delete: "delete",
};

/** What a SQL source needs that does not change when its schema is reloaded. */
export interface SqlSourceDeps {
  name: string;
  config: SqlSourceConfig;
  engine: Engine;
  database: Database;
  monitor: DatabaseMonitor;
  sharedState: SharedDatabaseState;
  logger: Logger;
  /** The paths of the source's own actions. They take precedence over `select` and the batch callables. */
  taken: ReadonlySet<string>;
}

/** The callables for one version of the schema. */
export class SqlCallables {
  readonly callables = new Map<string, Callable>();
  private readonly views = new WeakMap<Caller, ReturnType<SqlCallables["viewFor"]>>();
  private readonly viewKeys: ViewKeys;
  private readonly isGated: boolean;

  /** `onStale` returns the error for a statement that named a table or column which no longer exists. */
  constructor(
    private readonly deps: SqlSourceDeps,
    readonly model: SourceModel,
    private readonly onStale: (served: SqlCallables, error: DatabaseError) => Promise<Error>,
  ) {
    const { name, config, sharedState, database, taken } = deps;
    const names = new Set(model.resources.map((resource) => resource.name));
    this.viewKeys = new ViewKeys(model.resources);
    this.isGated = model.resources.some(({ approve }) => approve.size > 0);
    for (const resource of model.resources) {
      const { rules, table } = resource;
      if (rules.create || rules.update || rules.delete) {
        sharedState.writers.add(database);
        sharedState.runsTriggers ||= table.hasTriggers && !table.isView && !table.readOnlyBecause;
      }
      // Tables in the URL's schema are named without it, but released scripts may still use the long name.
      const longName = formerSnakeCase(qualified(table));
      const hasAlias = !config.resources && database.searchPath?.includes(table.schema ?? "") && !names.has(longName);
      for (const action of ACTIONS.filter((each) => rules[each] && isPossible(resource, each))) {
        for (const callable of this.callablesFor(resource, action)) {
          if (callable.batchOf && taken.has(callable.path)) continue;
          this.callables.set(callable.path, callable);
          if (resource.formerName && !names.has(resource.formerName)) {
            const former = (path: string) => `${name}.${resource.formerName}${path.slice(resource.path.length)}`;
            callable.formerPath = former(callable.batchOf ?? callable.path);
            this.callables.set(former(callable.path), callable);
          }
          if (hasAlias) this.callables.set(`${name}.${longName}${callable.path.slice(resource.path.length)}`, callable);
        }
      }
    }
    if (config.select !== false && !names.has("select") && !taken.has(`${name}.select`))
      this.callables.set(`${name}.select`, this.selectCallable());
  }

  notes(caller: Caller): string[] {
    const { access } = this.view(caller);
    const creatable = this.model.resources.filter((each) => this.callables.get(`${each.path}.create`)?.allows(caller));
    return creatable.flatMap((resource) =>
      blockingFields(access, resource).map(
        ({ name }) =>
          `${resource.path}.create will fail: ${quote(name)} is required, and this caller may not write it. Give the field a \`write\` rule, or \`set\` it.`,
      ),
    );
  }

  resources(): ResourceInfo[] {
    return this.model.resources
      .filter(({ exposed }) => exposed)
      .map((resource) => ({
        path: resource.path,
        description: resource.description,
        permissionsOf: (caller) => permissionsOf(this.view(caller).access, resource, !!this.deps.config.session),
      }));
  }

  viewKey(caller: Caller): string {
    return this.viewKeys.keyFor(this.view(caller).access);
  }

  overview(caller: Caller, purpose: OverviewPurpose): string | undefined {
    const { name } = this.deps;
    const select = this.callables.get(`${name}.select`);
    return new Overview(name, this.view(caller).access, this.model.resources).text(
      !!select && isVisible(select, caller),
      purpose,
    );
  }

  view(caller: Caller) {
    return memo(this.views, caller, () => this.viewFor(caller));
  }

  private viewFor(caller: Caller) {
    const { dialect, roleSettings } = this.model;
    const access = new CallerAccess(dialect, caller, this.deps.logger);
    const isReadable = (resource: Resource) => access.may(resource, "read");
    return {
      access,
      /** What `select` may read. */
      tables: once(() => new Map(this.model.resources.filter(isReadable).map((resource) => [resource.name, resource]))),
      pageWriter: new PageWriter(this.deps.name, access),
      sessionSettings: roleSettings && once(() => roleSettings.settingsFor(caller)),
    };
  }

  /** Runs a call, and translates the database's errors for the script. */
  async serve<T>(context: CallContext, work: (executor: StatementExecutor) => Promise<T>): Promise<T> {
    const { database, monitor, sharedState, config } = this.deps;
    const { access, sessionSettings } = this.view(context.caller);
    const unitOfWork = context.scope.transaction.join(
      database,
      () => new UnitOfWork(database, monitor, sharedState, context),
    );
    const budget = new MemoryBudget(context.limits.memoryMb * 2 ** 20);
    try {
      const result = await work(
        new StatementExecutor(access, unitOfWork, context, sessionSettings && (await sessionSettings()), budget),
      );
      monitor.succeeded("read");
      return result;
    } catch (error) {
      monitor.failed(error, "read");
      // The statement may have been slow, or the database may be silent. The probe logs the latter.
      if (error instanceof CallError && error.code === "timeout" && context.signal.aborted) void monitor.probe();
      if (error instanceof DatabaseError && error.kind === "stale") throw await this.onStale(this, error);
      throw toCallError(error, database, undefined, config.showTriggerErrors);
    } finally {
      budget.release();
    }
  }

  private basics(resource: Resource, action: CrudAction) {
    return {
      path: `${resource.path}.${action}`,
      resource: resource.path,
      kind: KINDS[action],
      transactional: true,
      allows: (caller: Caller) => this.view(caller).access.may(resource, action),
      describe: (caller: Caller) => this.view(caller).pageWriter.describe(resource, action),
    };
  }

  private readCallable(resource: Resource): Callable<ReadQuery> {
    return {
      ...this.basics(resource, "read"),
      parse: (input, caller) => parseRead(this.view(caller).access, resource, input),
      run: (query, context) => this.serve(context, (executor) => runRead(executor.access, query, executor)),
      page: (query, position, context) =>
        this.serve(context, async (executor) =>
          (position instanceof Position ? position : await beginWalk(executor, query)).page(executor),
        ),
    };
  }

  private selectCallable(): Callable<SelectInput> {
    const { name } = this.deps;
    const runnerFor = (executor: StatementExecutor, input: SelectInput) =>
      new SelectRunner(executor, this.model.selectDialect, name, this.view(executor.context.caller).tables(), input);
    return {
      path: `${name}.select`,
      sqlDialect: this.model.selectDialect.hint,
      kind: "list",
      transactional: true,
      allows: (caller) => this.model.resources.some((resource) => this.view(caller).access.may(resource, "read")),
      describe: (caller) => describeSelect(name, this.model, this.view(caller).tables()),
      parse: (input) => parseSelect(input, this.model.selectDialect),
      run: (input, context) => this.serve(context, (executor) => runnerFor(executor, input).all()),
      page: (input, position, context) =>
        this.serve(context, (executor) =>
          position instanceof Position ? position.page(executor) : runnerFor(executor, input).firstPage(),
        ),
    };
  }

  private callablesFor(resource: Resource, action: CrudAction): Callable[] {
    if (action === "read") return [this.readCallable(resource)];
    const byKey = {
      ...this.basics(resource, action),
      needsApproval: resource.approve.get(action) === true,
      mayNeedApproval: resource.approve.has(action),
      parse: (input: unknown, caller: Caller) => recordParser(this.view(caller).access, resource, action)(input),
    };
    const running = (
      work: (executor: StatementExecutor, item: RecordInput) => Promise<unknown>,
    ): Callable<RecordInput> => ({
      ...byKey,
      run: (item, context) => this.serve(context, (executor) => work(executor, item)),
    });
    if (action === "get") return [running((executor, { key, layout }) => getRecord(executor, resource, key, layout))];
    const writer = new Writer(resource, action, {
      writeDialect: this.model.writeDialect,
      needsFullRows: this.isGated,
      showsTriggerErrors: !!this.deps.config.showTriggerErrors,
    });
    const batch: Callable<RecordInput[]> = {
      ...byKey,
      path: `${byKey.path}_many`,
      batchOf: byKey.path,
      describe: (caller) => this.view(caller).pageWriter.batch(resource, action),
      parse: (input, caller) => parseBatch(this.view(caller).access, resource, action, input),
      run: (items, context) => this.serve(context, (executor) => writer.many(executor, items)),
    };
    return [running((executor, item) => writer.one(executor, item)), batch];
  }
}
