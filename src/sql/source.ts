// The SQL source: serves a database's tables as callables, under each caller's rules. It names no engine.

import { Mutex } from "../base/concurrency.js";
import { CallError, messageOf } from "../base/errors.js";
import type { OverviewPurpose, Source } from "../catalog/callable.js";
import type { Caller } from "../catalog/caller.js";
import { anyVisible } from "../catalog/catalog.js";
import type { OwnSqlRunner } from "../catalog/own-sql.js";
import { RetryableConflict } from "../catalog/participant.js";
import type { DatabaseError } from "../database/database.js";
import { guessesOf, refusedCascadesOf, warningsOf } from "./advice/warnings.js";
import { SqlCallables, type SqlSourceDeps } from "./callables.js";
import { readModel, type SourceModel } from "./model.js";
import { FieldBindings } from "./schema/field-bindings.js";
import { beginOwnWrites, runOwnStatement } from "./transaction/own-sql.js";

/** A broken view or trigger fails on every use. Reload the schema at most this often for that. */
const MIN_RELOAD_INTERVAL_MS = 1000;

/** A database as a source. It reloads the schema on request, or when a statement shows that it has changed. */
export class SqlSource implements Source {
  readonly name: string;
  readonly description: string | undefined;
  private served: SqlCallables;
  private disabledNotes: string[] = [];
  private readonly reloads = new Mutex();
  private unchangedAt = 0;

  private constructor(
    private readonly deps: SqlSourceDeps & { bindings: FieldBindings },
    model: SourceModel,
  ) {
    this.name = deps.name;
    this.description = deps.config.description;
    this.served = this.serve(model);
  }

  static async open(given: SqlSourceDeps): Promise<SqlSource> {
    const deps = { ...given, bindings: new FieldBindings() };
    return new SqlSource(deps, await readModel(deps.name, deps.config, deps));
  }

  readonly ownSql: OwnSqlRunner = {
    split: (query) => this.deps.engine.splitStatements(query),
    beginWriting: (context) => this.served.serve(context, beginOwnWrites),
    run: (query, context, isWrite) =>
      this.served.serve(context, (executor) => runOwnStatement(executor, query, isWrite)),
  };

  isOpenTo = (caller: Caller) => anyVisible(this.served.callables, caller);
  callables = () => this.served.callables;
  resources = () => this.served.resources();
  overview = (caller: Caller, purpose: OverviewPurpose) => this.served.overview(caller, purpose);
  viewKey = (caller: Caller) => this.served.viewKey(caller);

  async notes(caller: Caller): Promise<string[]> {
    const { model } = this.served;
    return [...this.served.notes(caller), ...refusedCascadesOf(model), ...(await guessesOf(model, this.deps.database))];
  }

  warnings(): string[] {
    return [...this.disabledNotes, ...warningsOf(this.name, this.deps.config, this.served.model)];
  }

  async probe(caller: Caller): Promise<void> {
    await this.served.view(caller).sessionSettings?.();
  }

  reload(): Promise<void> {
    return this.reloads.run(async () => {
      await this.deps.database.refresh?.();
      await this.reloadSchema();
    });
  }

  private serve(model: SourceModel): SqlCallables {
    return new SqlCallables(this.deps, model, (served, error) => this.onStale(served, error));
  }

  private async reloadSchema(): Promise<void> {
    const { name, config, logger } = this.deps;
    const disabledNotes: string[] = [];
    const model = await readModel(name, config, this.deps, (resource, { message }) => {
      disabledNotes.push(`${name}.${resource} is closed, since its settings no longer fit the schema. ${message}`);
    });
    if (model.digest === this.served.model.digest) return;
    const known = new Set(this.warnings());
    this.served = this.serve(model);
    this.disabledNotes = disabledNotes;
    logger.info({ source: name }, "the schema has changed, and was read again");
    for (const warning of this.warnings()) if (!known.has(warning)) logger.warn({ source: name }, warning);
  }

  private async onStale(served: SqlCallables, error: DatabaseError): Promise<Error> {
    const { name, logger, database } = this.deps;
    await this.reloads.run(async () => {
      if (this.served !== served || Date.now() - this.unchangedAt < MIN_RELOAD_INTERVAL_MS) return;
      await this.reloadSchema().catch((cause: unknown) =>
        logger.warn({ source: name, error: messageOf(cause) }, "the schema cannot be read"),
      );
      if (this.served === served) this.unchangedAt = Date.now();
    });
    if (this.served !== served) return new RetryableConflict("the database's schema", `schema ${database.id}`);
    logger.error({ source: name, error: error.message }, "a statement names what the database does not have");
    const cause = "A view, trigger or policy in the database names something that does not exist.";
    return new CallError("unavailable", `${cause} The server's log has the details.`);
  }
}
