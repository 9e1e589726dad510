import type { Logger } from "../../base/logger.js";
import { quote } from "../../base/suggest.js";
import type { Callable, CallContext, Kind, Source } from "../../catalog/callable.js";
import type { Caller } from "../../catalog/caller.js";
import { anyVisible } from "../../catalog/catalog.js";
import type { Database } from "../../database/database.js";
import { ACTIONS, type Action, type SqlSourceConfig } from "./config.js";
import { explain } from "./faults.js";
import { Describer } from "./pages/describe.js";
import { postgresDialect } from "./postgres/dialect.js";
import { beginWalk, Position } from "./read/each.js";
import { getRecord } from "./read/get.js";
import { parseRead } from "./read/parse.js";
import type { ReadQuery } from "./read/query.js";
import { runRead } from "./read/read.js";
import { Access } from "./rules/access.js";
import { checkRules } from "./rules/rule-lens.js";
import { isPossible, type Resource } from "./schema/model.js";
import { buildModel } from "./schema/resources.js";
import type { Dialect } from "./schema/tables.js";
import { Channel } from "./session/channel.js";
import type { Place } from "./session/session.js";
import { Session } from "./session/session.js";
import { sqliteDialect } from "./sqlite/dialect.js";
import type { RecordInput } from "./write/input.js";
import { blockingFields, parseRecordInput } from "./write/input.js";
import { writeRecord } from "./write/write.js";

const KINDS: Record<Action, Kind> = { read: "list", get: "get", create: "create", update: "update", delete: "delete" };

class SqlSource implements Source {
  private readonly all = new Map<string, Callable>();
  private readonly views = new WeakMap<Caller, { access: Access; describer: Describer }>();
  private readonly isGated: boolean;

  constructor(
    readonly name: string,
    readonly description: string | undefined,
    private readonly database: Database,
    private readonly place: Place,
    private readonly dialect: Dialect,
    private readonly resources: Resource[],
    private readonly logger: Logger,
  ) {
    this.isGated = resources.some(({ approve }) => approve.size > 0);
    for (const resource of resources) {
      const { rules } = resource;
      place.isChangeable ||= !!(rules.update || rules.delete);
      if (rules.create || rules.update || rules.delete) place.writers.add(database);
      for (const action of ACTIONS.filter((each) => resource.rules[each] && isPossible(resource.table, each))) {
        const callable = action === "read" ? this.readCallable(resource) : this.recordCallable(resource, action);
        this.all.set(callable.path, callable);
      }
    }
  }

  isOpenTo = (caller: Caller) => anyVisible(this.all, caller);
  callables = () => this.all;

  warnings(caller: Caller): string[] {
    const { access } = this.view(caller);
    const creatable = this.resources.filter((each) => this.all.get(`${each.path}.create`)?.allows(caller));
    return creatable.flatMap((resource) =>
      blockingFields(access, resource).map(
        ({ name }) =>
          `${resource.path}.create will fail: ${quote(name)} is required, and this caller may not write it. Give the field a \`write\` rule, or \`set\` it.`,
      ),
    );
  }

  private view(caller: Caller) {
    let view = this.views.get(caller);
    if (!view) {
      const access = new Access(this.dialect, caller, this.logger);
      view = { access, describer: new Describer(this.name, access) };
      this.views.set(caller, view);
    }
    return view;
  }

  /** Does a call's work, and puts the database's errors in a script's words. */
  private async serve<T>(context: CallContext, work: (channel: Channel) => Promise<T>): Promise<T> {
    const { database, place } = this;
    const session = context.scope.transaction.join(database, () => new Session(database, place, context));
    try {
      return await work(new Channel(this.view(context.caller).access, session, context));
    } catch (error) {
      throw explain(error, database);
    }
  }

  private basics(resource: Resource, action: Action) {
    return {
      path: `${resource.path}.${action}`,
      kind: KINDS[action],
      undoable: true,
      allows: (caller: Caller) => this.view(caller).access.may(resource, action),
      describe: (caller: Caller) => this.view(caller).describer.describe(resource, action),
    };
  }

  private readCallable(resource: Resource): Callable<ReadQuery> {
    return {
      ...this.basics(resource, "read"),
      parse: (input, caller) => parseRead(this.view(caller).access, resource, input),
      run: (query, context) => this.serve(context, (channel) => runRead(channel.access, query, channel)),
      page: (query, position, context) =>
        this.serve(context, async (channel) =>
          (position instanceof Position ? position : await beginWalk(channel, query)).page(channel),
        ),
    };
  }

  private recordCallable(resource: Resource, action: Exclude<Action, "read">): Callable<RecordInput> {
    return {
      ...this.basics(resource, action),
      needsApproval: resource.approve.has(action),
      parse: (input, caller) => parseRecordInput(this.view(caller).access, resource, action, input),
      run: (item, context) =>
        this.serve(context, (channel) =>
          action === "get"
            ? getRecord(channel, resource, item.key, item.layout)
            : writeRecord(channel, resource, action, item, this.isGated),
        ),
    };
  }
}

/** The resources that a configuration exposes, with their rules checked. */
export async function readModel(name: string, config: SqlSourceConfig, database: Database) {
  const dialect = database.dialect === "sqlite" ? sqliteDialect : postgresDialect();
  // The store may share a database with a source, and holds every caller's runs and state.
  const tables = (await dialect.introspect(database)).filter((table) => !table.name.startsWith("tidelock_"));
  const resources = buildModel(name, config, tables).filter((resource) => resource.exposed);
  for (const resource of resources) checkRules(name, resource, dialect);
  return { dialect, resources };
}

export async function createSqlSource(
  name: string,
  config: SqlSourceConfig,
  database: Database,
  place: Place,
  logger: Logger,
): Promise<Source> {
  const { dialect, resources } = await readModel(name, config, database);
  return new SqlSource(name, config.description, database, place, dialect, resources, logger);
}
