import { CallError } from "../../../base/errors.js";
import type { Fields } from "../../../base/json.js";
import type { Logger } from "../../../base/logger.js";
import { memo } from "../../../base/memo.js";
import { type Caller, isWithinReach } from "../../../catalog/caller.js";
import { grantOf, type Rule } from "../../../catalog/rules.js";
import { allOf, identifier, join, Labelled, raw, type Sql, sql, TRUE } from "../../../database/sql.js";
import type { Action } from "../config.js";
import type { Dialect } from "../schema/dialect.js";
import type { Field, Relation, Resource } from "../schema/model.js";
import { couldFail, isKeySure } from "../schema/model.js";
import type { Lens } from "./conditions.js";
import { conditionOf } from "./conditions.js";
import type { Filter, Names } from "./filter.js";
import { ALWAYS, every, NEVER, parseFilter, some } from "./filter.js";
import type { Mention } from "./rule-lens.js";
import { ROW, RuleLens, tableOf, UnusableAttribute } from "./rule-lens.js";

/**
 * One caller's view of a database. `rows` is the authorized relation, with tenant, row rule and field masks
 * inside it. Every query and every hop reads from that alone, so no kind of query can skip a check.
 */
export class Access implements Lens, Names {
  readonly rules: RuleLens;
  private readonly grants = new Map<Resource, Map<Rule | undefined, Filter | undefined>>();
  private readonly visibleFields = new Map<Resource, Map<string, Field>>();
  private readonly visibleRelations = new Map<Resource, Map<string, Relation>>();

  constructor(
    readonly dialect: Dialect,
    readonly caller: Caller,
    private readonly logger: Logger,
  ) {
    this.rules = new RuleLens(dialect, caller);
  }

  /** The rows that a rule grants. Undefined when it can grant this caller none. */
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

  private parseEntry(resource: Resource, where: Fields): Filter | undefined {
    try {
      const filter = parseFilter(this.rules, resource, where);
      // Printed once here, to learn whether it crosses into a tenant's table for a caller who has none.
      this.holds(resource, filter);
      return filter;
    } catch (error) {
      if (error instanceof UnusableAttribute) return undefined;
      if (!(error instanceof CallError)) throw error;
      if (error.code === "forbidden") return NEVER;
      this.logger.warn(
        { resource: resource.path, code: error.code },
        "a rule function gave a filter that is not valid",
      );
      return undefined;
    }
  }

  /** A rule's filter as a condition on a bare row. */
  holds(resource: Resource, filter: Filter, isSearch = false): Sql {
    return conditionOf(this.rules, filter, { resource, alias: ROW, isSearch });
  }

  reaches(resource: Resource, action: Action): boolean {
    return isWithinReach(this.caller, `${resource.path}.${action}`);
  }

  may(resource: Resource, action: Action): boolean {
    if (!this.reaches(resource, action)) return false;
    const needsKey = action !== "read" && action !== "create";
    if (needsKey && !resource.key.every((field) => this.fields(resource).has(field.name))) return false;
    return this.grant(resource, resource.rules[action]) !== undefined;
  }

  /** The rows of the tenant that an action may touch. */
  permitted(resource: Resource, action: Action): Filter {
    return every([this.rules.within(resource), this.grant(resource, resource.rules[action]) ?? NEVER]);
  }

  /** Those of them that these fields can find. A key that is masked on a row does not find it. */
  findable(resource: Resource, action: Action, by = resource.key): Filter {
    return every([this.permitted(resource, action), ...by.map((field) => this.grant(resource, field.read) ?? NEVER)]);
  }

  /** The action whose rule says which rows the caller can see one by one. */
  seeing(resource: Resource): Action {
    return this.grant(resource, resource.rules.get) ? "get" : "read";
  }

  /** The rows that a write gives back. */
  visible(resource: Resource): Filter {
    const action = this.seeing(resource);
    return this.grant(resource, resource.rules[action]) ? this.permitted(resource, action) : NEVER;
  }

  /** The rows that some callable of the resource would give the caller. */
  readable(resource: Resource): Filter {
    const actions = (["get", "read"] as const).filter((action) => this.may(resource, action));
    const distinct = actions.filter((action, index) => index === 0 || resource.rules[action] !== resource.rules.get);
    return some(distinct.map((action) => this.permitted(resource, action)));
  }

  /** The rows on which the caller sees a field. A computed one shows only where all that it is made from does. */
  private mask(resource: Resource, field: Field): Filter | undefined {
    const own = this.grant(resource, field.read);
    if (!field.formula) return own;
    const masks = [own, ...field.formula.uses.map((used) => this.mask(resource, used))];
    return masks.every((mask) => mask !== undefined) ? every(masks) : undefined;
  }

  /** The rules under which the caller's fields show, where that is not on every row. */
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
      () => new Map([...resource.fields, ...resource.computed].filter(isVisible)),
    );
  }

  /** Whether the caller sees the field on every row that they see. */
  isUnmasked(resource: Resource, field: Field): boolean {
    return this.mask(resource, field) === ALWAYS;
  }

  /** Following a relationship tells the values that link it, so both ends must be visible. */
  relations(resource: Resource): ReadonlyMap<string, Relation> {
    const sees = (owner: Resource, fields: Field[]) => fields.every((field) => this.fields(owner).has(field.name));
    const isVisible = ([, { target, local, remote }]: [string, Relation]) =>
      this.may(target, "read") && sees(resource, local) && sees(target, remote);
    return memo(this.visibleRelations, resource, () => new Map([...resource.relations].filter(isVisible)));
  }

  /** The column that orders rows which their key may not tell apart, where the database has one. */
  locator(resource: Resource): Field | undefined {
    const column = resource.table.rowNumber;
    return column && !isKeySure(resource)
      ? { name: column.name, alias: "locator", column, read: true, write: false }
      : undefined;
  }

  /** A field of the bare row, as the caller sees it. What could fail to be worked out is kept from rows that `rule` hides. */
  seen(resource: Resource, field: Field, rule: Filter): Sql {
    const { formula } = field;
    const mask = every([couldFail(field) ? rule : ALWAYS, this.mask(resource, field) ?? NEVER]);
    const value = formula?.sql ?? this.rules.column(ROW, field);
    if (mask === ALWAYS) return value;
    const masked = this.dialect.onlyIf(this.holds(resource, mask), value);
    return field.column.collation ? this.dialect.collated(masked, field.column) : masked;
  }

  column(alias: string, field: Field): Sql {
    return identifier(alias, field.alias);
  }

  /** `isSearch` is for a query that no key narrows. `narrowing` is a further condition on the bare row. */
  rows(resource: Resource, { rule = this.permitted(resource, "read"), narrowing = TRUE, isSearch = false } = {}): Sql {
    const locator = this.locator(resource);
    const columns = [...this.fields(resource).values(), ...(locator ? [locator] : [])].map(
      (field) => sql`${this.seen(resource, field, rule)} AS ${raw(field.alias)}`,
    );
    const where = allOf([this.holds(resource, rule, isSearch), narrowing]);
    const all = sql`${tableOf(resource)} WHERE ${where}`;
    // Only a fence keeps a formula from the rows that a view itself leaves out.
    const isFenced = resource.table.isView && [...resource.computed.values()].some(({ formula }) => formula?.mayFail);
    const from = isFenced ? sql`(SELECT * FROM ${all} ${this.dialect.fence}) AS ${identifier(ROW)}` : all;
    const rows = sql`(SELECT ${columns.length ? join(columns) : sql`1`} FROM ${from})`;
    return new Labelled<Mention>(rows, { resource, shows: rule });
  }
}
