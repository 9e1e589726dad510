// The SQL source: serves a database's tables as callables, under each caller's rules. It names no engine.

import { CallError, messageOf } from "../../base/errors.js";
import { Mutex } from "../../base/waiting.js";
import type { Source } from "../../catalog/callable.js";
import type { Caller } from "../../catalog/caller.js";
import { anyVisible } from "../../catalog/catalog.js";
import { Contention } from "../../catalog/participant.js";
import type { DatabaseError } from "../../database/database.js";
import { guessesOf, warningsOf } from "./advice/warnings.js";
import { type Model, readModel } from "./model.js";
import { type Footing, Served } from "./served.js";

/** A broken view or trigger fails on every use. Reload the schema at most this often for that. */
const QUIET_MS = 1000;

/** A database as a source. It reloads the schema on request, or when a statement shows that it has changed. */
export class SqlSource implements Source {
  readonly name: string;
  readonly description: string | undefined;
  private served: Served;
  private closings: string[] = [];
  private readonly readings = new Mutex();
  private unchangedAt = 0;

  private constructor(
    private readonly footing: Footing,
    model: Model,
  ) {
    this.name = footing.name;
    this.description = footing.config.description;
    this.served = this.serve(model);
  }

  static async open(footing: Footing): Promise<SqlSource> {
    return new SqlSource(footing, await readModel(footing.name, footing.config, footing.database));
  }

  isOpenTo = (caller: Caller) => anyVisible(this.served.callables, caller);
  callables = () => this.served.callables;
  resources = () => this.served.resources();
  overview = (caller: Caller, isWhole: boolean) => this.served.overview(caller, isWhole);

  async notes(caller: Caller): Promise<string[]> {
    return [...this.served.notes(caller), ...(await guessesOf(this.served.model, this.footing.database))];
  }

  warnings(): string[] {
    return [...this.closings, ...warningsOf(this.name, this.footing.config, this.served.model)];
  }

  async probe(caller: Caller): Promise<void> {
    await this.served.view(caller).guise?.();
  }

  reload(): Promise<void> {
    return this.readings.run(() => this.readAgain());
  }

  private serve(model: Model): Served {
    return new Served(this.footing, model, (served, error) => this.onStale(served, error));
  }

  private async readAgain(): Promise<void> {
    const { name, config, database, logger } = this.footing;
    const closings: string[] = [];
    const model = await readModel(name, config, database, (resource, { message }) => {
      closings.push(`${name}.${resource} is closed, since its settings no longer fit the schema. ${message}`);
    });
    if (model.digest === this.served.model.digest) return;
    const known = new Set(this.warnings());
    this.served = this.serve(model);
    this.closings = closings;
    logger.info({ source: name }, "the schema has changed, and was read again");
    for (const warning of this.warnings()) if (!known.has(warning)) logger.warn({ source: name }, warning);
  }

  private async onStale(served: Served, error: DatabaseError): Promise<Error> {
    const { name, logger, database } = this.footing;
    await this.readings.run(async () => {
      if (this.served !== served || Date.now() - this.unchangedAt < QUIET_MS) return;
      await this.readAgain().catch((fault: unknown) =>
        logger.warn({ source: name, error: messageOf(fault) }, "the schema cannot be read"),
      );
      if (this.served === served) this.unchangedAt = Date.now();
    });
    if (this.served !== served) return new Contention("the database's schema", `schema ${database.identity}`);
    logger.error({ source: name, error: error.message }, "a statement names what the database does not have");
    const cause = "A view, trigger or policy in the database names something that does not exist.";
    return new CallError("unavailable", `${cause} The server's log has the details.`);
  }
}
