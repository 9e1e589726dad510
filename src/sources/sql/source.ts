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
import type { Reader } from "./read/fetch.js";
import { parseRead } from "./read/parse.js";
import type { ReadQuery } from "./read/query.js";
import { runRead, walkPage } from "./read/read.js";
import { Access } from "./rules/access.js";
import { checkRules } from "./rules/rule-lens.js";
import { isPossible, type Resource } from "./schema/model.js";
import { keysIn } from "./schema/relations.js";
import { buildModel } from "./schema/resources.js";
import type { Dialect, Table } from "./schema/tables.js";
import { readersOf } from "./schema/views.js";
import { Session } from "./session.js";
import { sqliteDialect } from "./sqlite/dialect.js";
import { blockingFields, parseRecordInput, writableFields } from "./write/input.js";
import { RecordCall } from "./write/write.js";

const KINDS: Record<Action, Kind> = { read: "list", get: "get", create: "create", update: "update", delete: "delete" };

class SqlSource implements Source {
  private readonly all = new Map<string, Callable>();
  private readonly views = new WeakMap<Caller, { access: Access; describer: Describer }>();
  /** For each resource that can change, its table and the views on it. */
  private readonly readers: Map<Resource, string[]>;
  private readonly changeable: string[];

  constructor(
    readonly name: string,
    readonly description: string | undefined,
    private readonly database: Database,
    private readonly dialect: Dialect,
    private readonly resources: Resource[],
    tables: Table[],
    private readonly logger: Logger,
  ) {
    const changing = resources.filter(({ rules }) => rules.update || rules.delete);
    this.readers = new Map(changing.map((resource) => [resource, readersOf(resource.table, tables)]));
    this.changeable = [...new Set([...this.readers.values()].flat())];
    for (const resource of resources) {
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

  private session(context: CallContext): Session {
    return context.scope.transaction.join(this.database, () => new Session(this.database, context));
  }

  private reader(context: CallContext): Reader {
    const session = this.session(context);
    const changeable = context.caller.readOnly ? [] : this.changeable;
    return {
      mostRows: context.limits.rows,
      query: (statement) =>
        session.read(statement, changeable).catch((error: unknown) => Promise.reject(explain(error))),
    };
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

  private readCallable(resource: Resource): Callable<{ input: unknown; query: ReadQuery }> {
    return {
      ...this.basics(resource, "read"),
      parse: (input, caller) => ({ input, query: parseRead(this.view(caller).access, resource, input) }),
      run: ({ query }, context) => runRead(this.view(context.caller).access, query, this.reader(context)),
      page: ({ input }, position, context) =>
        walkPage(this.view(context.caller).access, resource, input, position, this.reader(context)),
    };
  }

  private recordCallable(resource: Resource, action: Exclude<Action, "read">): Callable<RecordCall> {
    return {
      ...this.basics(resource, action),
      needsApproval: resource.approve.has(action),
      holdsKey(input, path) {
        const field = resource.fields.get(input);
        return !!field && keysIn(resource, field).some((owner) => owner.path === path);
      },
      parse: (input, caller) => {
        const { access } = this.view(caller);
        return new RecordCall(access, resource, action, parseRecordInput(access, resource, action, input));
      },
      run: (call, context) =>
        action === "get"
          ? call.get(this.reader(context).query, context.limits.rows)
          : this.write(resource, action, call, context),
    };
  }

  private async write(
    resource: Resource,
    action: "create" | "update" | "delete",
    call: RecordCall,
    context: CallContext,
  ) {
    const session = this.session(context);
    try {
      const record = await session.write(context, (execute) => {
        if (action !== "create") session.assertUpToDate(resource.path, this.readers.get(resource) ?? []);
        return call[action](execute, context);
      });
      for (const { resource: reached, action: effect, rows } of call.cascades) {
        context.cascade({ path: `${reached.path}.${effect}`, needsApproval: reached.approve.has(effect) }, rows);
      }
      return record;
    } catch (error) {
      const { access } = this.view(context.caller);
      const fields = [...new Set([...access.fields(resource).values(), ...writableFields(access, resource, action)])];
      throw explain(error, {
        resource,
        fields: fields.filter((field) => field !== resource.tenant),
        isDelete: action === "delete",
      });
    }
  }
}

/** The resources that a configuration exposes, with their rules checked. */
export async function readModel(name: string, config: SqlSourceConfig, database: Database) {
  const dialect = database.dialect === "sqlite" ? sqliteDialect : postgresDialect();
  // The store may share a database with a source, and holds every caller's runs and state.
  const tables = (await dialect.introspect(database)).filter((table) => !table.name.startsWith("tidelock_"));
  const resources = buildModel(name, config, tables).filter((resource) => resource.exposed);
  for (const resource of resources) checkRules(name, resource, dialect);
  return { dialect, resources, tables };
}

export async function createSqlSource(
  name: string,
  config: SqlSourceConfig,
  database: Database,
  logger: Logger,
): Promise<Source> {
  const { dialect, resources, tables } = await readModel(name, config, database);
  return new SqlSource(name, config.description, database, dialect, resources, tables, logger);
}
