// Creates the callables of a SQL source: read, get, create, update, delete, their batches, and select.

import type { Logger } from "../../base/logger.js";
import { memo, once } from "../../base/memo.js";
import { snakeCase } from "../../base/names.js";
import { quote } from "../../base/suggest.js";
import type { Callable, CallContext, Kind } from "../../catalog/callable.js";
import type { Caller } from "../../catalog/caller.js";
import { isVisible } from "../../catalog/catalog.js";
import type { RuledResource } from "../../catalog/rights.js";
import { type Database, DatabaseError } from "../../database/database.js";
import { ACTIONS, type Action, type SqlSourceConfig } from "./config.js";
import { explain } from "./faults.js";
import type { Model } from "./model.js";
import { Describer } from "./pages/describe.js";
import { Overview } from "./pages/overview.js";
import { rightsOf } from "./pages/rights.js";
import { describeSelect } from "./pages/select-page.js";
import { beginWalk, Position } from "./read/each.js";
import { getRecord } from "./read/get.js";
import { parseRead } from "./read/parse.js";
import type { ReadQuery } from "./read/query.js";
import { runRead } from "./read/read.js";
import { Access } from "./rules/access.js";
import { isPossible, type Resource } from "./schema/model.js";
import { qualified } from "./schema/resources.js";
import type { SelectInput } from "./select/select.js";
import { parseSelect, Selecting } from "./select/select.js";
import { Channel } from "./session/channel.js";
import { type Place, Session } from "./session/session.js";
import { parseBatch } from "./write/batch.js";
import { blockingFields, type RecordInput, recordParser } from "./write/input.js";
import { Writer } from "./write/write.js";

const KINDS: Record<Action, Kind> = { read: "list", get: "get", create: "create", update: "update", delete: "delete" };

/** What a SQL source needs that does not change when its schema is reloaded. */
export interface Footing {
  name: string;
  config: SqlSourceConfig;
  database: Database;
  place: Place;
  logger: Logger;
  /** The paths of the source's own actions. They take precedence over `select` and the batch callables. */
  taken: ReadonlySet<string>;
}

/** The callables for one version of the schema. */
export class Served {
  readonly callables = new Map<string, Callable>();
  private readonly views = new WeakMap<Caller, ReturnType<Served["viewFor"]>>();
  private readonly isGated: boolean;

  /** `onStale` returns the error for a statement that named a table or column which no longer exists. */
  constructor(
    private readonly footing: Footing,
    readonly model: Model,
    private readonly onStale: (served: Served, error: DatabaseError) => Promise<Error>,
  ) {
    const { name, config, place, database, taken } = footing;
    const names = new Set(model.resources.map((resource) => resource.name));
    this.isGated = model.resources.some(({ approve }) => approve.size > 0);
    for (const resource of model.resources) {
      const { rules, table } = resource;
      place.isChangeable ||= !!(rules.update || rules.delete);
      if (rules.create || rules.update || rules.delete) place.writers.add(database);
      // Tables in the URL's schema are named without it, but released scripts may still use the long name.
      const longName = snakeCase(qualified(table));
      const hasAlias = !config.resources && database.searchPath?.includes(table.schema ?? "") && !names.has(longName);
      for (const action of ACTIONS.filter((each) => rules[each] && isPossible(resource, each))) {
        for (const callable of this.callablesFor(resource, action)) {
          if (callable.batchOf && taken.has(callable.path)) continue;
          this.callables.set(callable.path, callable);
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

  resources(): RuledResource[] {
    return this.model.resources
      .filter(({ exposed }) => exposed)
      .map((resource) => ({
        path: resource.path,
        description: resource.description,
        rightsOf: (caller) => rightsOf(this.view(caller).access, resource, !!this.footing.config.session),
      }));
  }

  overview(caller: Caller, isWhole: boolean): string | undefined {
    const { name } = this.footing;
    const select = this.callables.get(`${name}.select`);
    return new Overview(name, this.view(caller).access, this.model.resources).text(
      !!select && isVisible(select, caller),
      isWhole,
    );
  }

  view(caller: Caller) {
    return memo(this.views, caller, () => this.viewFor(caller));
  }

  private viewFor(caller: Caller) {
    const { dialect, roles } = this.model;
    const access = new Access(dialect, caller, this.footing.logger);
    const isReadable = (resource: Resource) => access.may(resource, "read");
    return {
      access,
      /** What `select` may read. */
      tables: once(() => new Map(this.model.resources.filter(isReadable).map((resource) => [resource.name, resource]))),
      describer: new Describer(this.footing.name, access),
      guise: roles && once(() => roles.guiseFor(caller)),
    };
  }

  /** Runs a call, and translates the database's errors for the script. */
  private async serve<T>(context: CallContext, work: (channel: Channel) => Promise<T>): Promise<T> {
    const { database, place, config } = this.footing;
    const { access, guise } = this.view(context.caller);
    const session = context.scope.transaction.join(database, () => new Session(database, place, context));
    try {
      return await work(new Channel(access, session, context, guise && (await guise())));
    } catch (error) {
      if (error instanceof DatabaseError && error.fault === "stale") throw await this.onStale(this, error);
      throw explain(error, database, undefined, config.showTriggerErrors);
    }
  }

  private basics(resource: Resource, action: Action) {
    return {
      path: `${resource.path}.${action}`,
      resource: resource.path,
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

  private selectCallable(): Callable<SelectInput> {
    const { name } = this.footing;
    const selecting = (channel: Channel, input: SelectInput) =>
      new Selecting(channel, name, this.view(channel.context.caller).tables(), input);
    return {
      path: `${name}.select`,
      kind: "list",
      undoable: true,
      allows: (caller) => this.model.resources.some((resource) => this.view(caller).access.may(resource, "read")),
      describe: (caller) => describeSelect(name, this.model, this.view(caller).tables()),
      parse: parseSelect,
      run: (input, context) => this.serve(context, (channel) => selecting(channel, input).all()),
      page: (input, position, context) =>
        this.serve(context, (channel) =>
          position instanceof Position ? position.page(channel) : selecting(channel, input).firstPage(),
        ),
    };
  }

  private callablesFor(resource: Resource, action: Action): Callable[] {
    if (action === "read") return [this.readCallable(resource)];
    const byKey = {
      ...this.basics(resource, action),
      needsApproval: resource.approve.has(action),
      parse: (input: unknown, caller: Caller) => recordParser(this.view(caller).access, resource, action)(input),
    };
    const running = (work: (channel: Channel, item: RecordInput) => Promise<unknown>): Callable<RecordInput> => ({
      ...byKey,
      run: (item, context) => this.serve(context, (channel) => work(channel, item)),
    });
    if (action === "get") return [running((channel, { key, layout }) => getRecord(channel, resource, key, layout))];
    const writer = new Writer(resource, action, {
      describes: this.isGated,
      showsTriggerErrors: !!this.footing.config.showTriggerErrors,
    });
    const batch: Callable<RecordInput[]> = {
      ...byKey,
      path: `${byKey.path}_many`,
      batchOf: byKey.path,
      describe: (caller) => this.view(caller).describer.batch(resource, action),
      parse: (input, caller) => parseBatch(this.view(caller).access, resource, action, input),
      run: (items, context) => this.serve(context, (channel) => writer.many(channel, items)),
    };
    return [running((channel, item) => writer.one(channel, item)), batch];
  }
}
