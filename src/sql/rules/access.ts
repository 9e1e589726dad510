// Where row rules become SQL. `CallerAccess.rows` builds the authorized relation that every query reads from.

import { CallError } from "../../base/errors.js";
import type { Fields } from "../../base/json.js";
import type { Logger } from "../../base/logger.js";
import { memo } from "../../base/memo.js";
import { NameMap } from "../../base/names.js";
import { type Caller, isInScope } from "../../catalog/caller.js";
import { grantOf, type Rule } from "../../catalog/rules.js";
import { allOf, identifier, join, Labelled, raw, type Sql, sql, TRUE } from "../../database/sql.js";
import type { CrudAction } from "../config.js";
import type { Dialect } from "../schema/dialect.js";
import type { Field, Relation, Resource } from "../schema/model.js";
import { couldFail, hasReliableKey, pathsOf } from "../schema/model.js";
import type { DatabaseView } from "./conditions.js";
import { conditionOf } from "./conditions.js";
import type { Filter, FilterNames } from "./filter.js";
import { ALWAYS, every, mayMatch, NEVER, parseFilter, some } from "./filter.js";
import type { TableRead } from "./rule-view.js";
import { ROW, RuleView, tableOf, UnusableAttributeError } from "./rule-view.js";

interface RelationOptions {
  /** Default: the rule for `read`. */
  rule?: Filter;
  /** An extra condition on the unfiltered row. */
  narrowing?: Sql;
  /** The query has no lookup by key, so the rule should be written to use an index. */
  isSearch?: boolean;
  /** More items for the select list, on the unfiltered row. */
  extraColumns?: Sql[];
  /** Changes the SQL of each conjunct of the rule. */
  wrapCondition?(condition: Sql, conjunct: Filter): Sql;
}

/**
 * One caller's view of a database. `rows` gives the authorized relation: the table with the tenant, the row rule and
 * the field masks applied. Every query and every relationship reads only from it, so none can skip a check.
 */
export class CallerAccess implements DatabaseView, FilterNames {
  readonly rules: RuleView;
  private readonly grants = new Map<Resource, Map<Rule | undefined, Filter | undefined>>();
  private readonly visibleFields = new Map<Resource, Map<string, Field>>();
  private readonly visibleRelations = new Map<Resource, Map<string, Relation>>();

  constructor(
    readonly dialect: Dialect,
    readonly caller: Caller,
    private readonly logger: Logger,
  ) {
    this.rules = new RuleView(dialect, caller);
  }

  /** The filter for the rows that a rule grants this caller, or undefined if it grants none. */
  grant(resource: Resource, rule: Rule | undefined): Filter | undefined {
    if (rule === true) return ALWAYS;
    const known = memo(this.grants, resource, () => new Map<Rule | undefined, Filter | undefined>());
    return memo(known, rule, () => {
      const granted = grantOf(rule, this.caller);
      if (granted === true) return ALWAYS;
      const filters = granted.flatMap((where) => this.parseEntry(resource, where) ?? []);
      return filters.length ? some(filters) : undefined;
    });
  }

  /** The rows on which a write needs approval. An entry that cannot be decided for this caller matches every row. */
  gated(resource: Resource, action: CrudAction): Filter {
    const entries = grantOf(resource.approve.get(action), this.caller, true);
    if (entries === true) return ALWAYS;
    return some(entries.map((where) => mayMatch(this.parseEntry(resource, where, ALWAYS) ?? ALWAYS)));
  }

  private parseEntry(resource: Resource, where: Fields, withoutTenant = NEVER): Filter | undefined {
    try {
      const filter = parseFilter(this.rules, resource, where);
      // Build the SQL once now. That throws if the rule reads a tenant's table and the caller has no tenant.
      this.conditionFor(resource, filter);
      return filter;
    } catch (error) {
      if (error instanceof UnusableAttributeError) return undefined;
      if (!(error instanceof CallError)) throw error;
      if (error.code === "forbidden") return withoutTenant;
      this.logger.warn(
        { resource: resource.path, code: error.code },
        "a rule function gave a filter that is not valid",
      );
      return undefined;
    }
  }

  /** A rule's filter as a SQL condition on the unfiltered table, which has the alias `ROW`. */
  conditionFor(resource: Resource, filter: Filter, isSearch = false): Sql {
    return conditionOf(this.rules, filter, { resource, alias: ROW, isSearch });
  }

  isInScope(resource: Resource, action: CrudAction): boolean {
    return pathsOf(resource).some((path) => isInScope(this.caller, `${path}.${action}`));
  }

  may(resource: Resource, action: CrudAction): boolean {
    if (!this.isInScope(resource, action)) return false;
    const needsKey = action !== "read" && action !== "create";
    if (needsKey && !resource.key.every((field) => this.fields(resource).has(field.name))) return false;
    return this.grant(resource, resource.rules[action]) !== undefined;
  }

  /** The rows of the tenant that an action may touch. */
  permitted(resource: Resource, action: CrudAction): Filter {
    return every([this.rules.tenantFilter(resource), this.grant(resource, resource.rules[action]) ?? NEVER]);
  }

  /** The permitted rows on which these fields are visible. A masked key must not find its row. */
  findable(resource: Resource, action: CrudAction, by = resource.key): Filter {
    return every([this.permitted(resource, action), ...by.map((field) => this.grant(resource, field.read) ?? NEVER)]);
  }

  /** The action whose rule decides which single rows the caller can see. */
  visibilityAction(resource: Resource): CrudAction {
    return this.grant(resource, resource.rules.get) ? "get" : "read";
  }

  /** The rows that a write may return to the caller. */
  returnableByWrite(resource: Resource): Filter {
    const action = this.visibilityAction(resource);
    return this.grant(resource, resource.rules[action]) ? this.permitted(resource, action) : NEVER;
  }

  /** The rows that `get` or `read` would return to the caller. */
  readable(resource: Resource): Filter {
    const actions = (["get", "read"] as const).filter((action) => this.may(resource, action));
    const distinct = actions.filter((action, index) => index === 0 || resource.rules[action] !== resource.rules.get);
    return some(distinct.map((action) => this.permitted(resource, action)));
  }

  /** The rows on which the caller sees a field. A computed field is visible only where all its inputs are. */
  private mask(resource: Resource, field: Field): Filter | undefined {
    const own = this.grant(resource, field.read);
    if (!field.formula) return own;
    const masks = [own, ...field.formula.uses.map((used) => this.mask(resource, used))];
    return masks.every((mask) => mask !== undefined) ? every(masks) : undefined;
  }

  /** The filters of the fields that are visible on only some rows. */
  masks(resource: Resource): Filter[] {
    return [...this.fields(resource).values()]
      .flatMap((field) => this.mask(resource, field) ?? [])
      .filter((mask) => mask !== ALWAYS);
  }

  fields(resource: Resource): ReadonlyMap<string, Field> {
    const isVisible = ([, field]: [string, Field]) => this.mask(resource, field) !== undefined;
    return memo(
      this.visibleFields,
      resource,
      () => new NameMap([...resource.fields, ...resource.computed].filter(isVisible)),
    );
  }

  /** Whether the caller sees the field on every row that they see. */
  isUnmasked(resource: Resource, field: Field): boolean {
    return this.mask(resource, field) === ALWAYS;
  }

  /** Following a relationship reveals the linking values, so both ends must be visible. */
  relations(resource: Resource): ReadonlyMap<string, Relation> {
    const sees = (owner: Resource, fields: Field[]) => fields.every((field) => this.fields(owner).has(field.name));
    const isVisible = ([, { target, local, remote }]: [string, Relation]) =>
      this.may(target, "read") && sees(resource, local) && sees(target, remote);
    return memo(this.visibleRelations, resource, () => new NameMap([...resource.relations].filter(isVisible)));
  }

  /** The row id column, if the engine has one and the key may not be unique. It breaks ties in a sort. */
  rowIdField(resource: Resource): Field | undefined {
    const column = resource.table.rowNumber;
    return column && !hasReliableKey(resource)
      ? { name: column.name, alias: "locator", column, read: true, write: false }
      : undefined;
  }

  /**
   * A field of the unfiltered row with its mask applied. An expression that could fail is evaluated only where `rule`
   * holds.
   */
  maskedValue(resource: Resource, field: Field, rule: Filter): Sql {
    const { formula } = field;
    const mask = every([couldFail(field) ? rule : ALWAYS, this.mask(resource, field) ?? NEVER]);
    const value = formula?.sql ?? this.rules.column(ROW, field);
    return mask === ALWAYS ? value : this.dialect.onlyIf(this.conditionFor(resource, mask), value, field.column);
  }

  column(alias: string, field: Field): Sql {
    return identifier(alias, field.alias);
  }

  /** The authorized relation. */
  rows(resource: Resource, options: RelationOptions = {}): Sql {
    const { rule = this.permitted(resource, "read"), narrowing = TRUE, isSearch = false, extraColumns = [] } = options;
    const rowIdField = this.rowIdField(resource);
    const columns = [...this.fields(resource).values(), ...(rowIdField ? [rowIdField] : [])].map(
      (field) => sql`${this.maskedValue(resource, field, rule)} AS ${raw(field.alias)}`,
    );
    columns.push(...extraColumns);
    const { wrapCondition = (condition) => condition } = options;
    const conjuncts = options.wrapCondition && rule.is === "all" ? rule.of : [rule];
    const tests = conjuncts.map((each) => wrapCondition(this.conditionFor(resource, each, isSearch), each));
    const where = allOf([...tests, narrowing]);
    const all = sql`${tableOf(resource)} WHERE ${where}`;
    // Only an optimization barrier keeps a formula from running on rows that the view itself filters out.
    const isFenced = resource.table.isView && [...resource.computed.values()].some(({ formula }) => formula?.mayFail);
    const from = isFenced ? sql`(SELECT * FROM ${all} ${this.dialect.optimizationBarrier}) AS ${identifier(ROW)}` : all;
    const rows = sql`(SELECT ${columns.length ? join(columns) : sql`1`} FROM ${from})`;
    return new Labelled<TableRead>(rows, { resource, shows: rule });
  }
}
