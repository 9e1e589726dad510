import { CallError } from "../../../base/errors.js";
import type { Fields } from "../../../base/json.js";
import type { Logger } from "../../../base/logger.js";
import { memo } from "../../../base/memo.js";
import { type Caller, isWithinReach } from "../../../catalog/caller.js";
import { grantOf, type Rule } from "../../../catalog/rules.js";
import { allOf, FALSE, identifier, join, type Sql, sql, TRUE } from "../../../database/sql.js";
import type { Action } from "../config.js";
import type { Field, Relation, Resource } from "../schema/model.js";
import type { Dialect } from "../schema/tables.js";
import type { Lens } from "./conditions.js";
import { columnOf, conditionOf } from "./conditions.js";
import type { Filter, Names } from "./filter.js";
import { ALWAYS, NEVER, parseFilter, some } from "./filter.js";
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
      this.holds(filter);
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
  holds(filter: Filter, alias = ROW): Sql {
    return conditionOf(this.rules, filter, alias);
  }

  condition(resource: Resource, rule: Rule | undefined): Sql | undefined {
    const filter = this.grant(resource, rule);
    return filter && this.holds(filter);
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

  /** The rows of the tenant that an action may touch, as a condition on `ROW`. */
  permitted(resource: Resource, action: Action): Sql {
    return allOf([
      this.holds(this.rules.inTenant(resource)),
      this.condition(resource, resource.rules[action]) ?? FALSE,
    ]);
  }

  fields(resource: Resource): ReadonlyMap<string, Field> {
    const isVisible = ([, field]: [string, Field]) => this.grant(resource, field.read) !== undefined;
    return memo(this.visibleFields, resource, () => new Map([...resource.fields].filter(isVisible)));
  }

  /** Whether the caller sees the field on every row that they see. */
  isUnmasked(resource: Resource, field: Field): boolean {
    return this.grant(resource, field.read) === ALWAYS;
  }

  /** Following a relationship tells the values that link it, so both ends must be visible. */
  relations(resource: Resource): ReadonlyMap<string, Relation> {
    const sees = (owner: Resource, fields: Field[]) => fields.every((field) => this.fields(owner).has(field.name));
    const isVisible = ([, { target, local, remote }]: [string, Relation]) =>
      this.may(target, "read") && sees(resource, local) && sees(target, remote);
    return memo(this.visibleRelations, resource, () => new Map([...resource.relations].filter(isVisible)));
  }

  /** The column that orders the rows of a table with no key, where the database has one. */
  locator({ key, table }: Resource): Field | undefined {
    const [column] = this.dialect.rowLocator;
    if (key.length || table.isView || !this.dialect.ordersByLocator) return undefined;
    return { name: column.name, column, read: true, write: false };
  }

  rows(resource: Resource, action: Action = "read", narrowing: Sql = TRUE): Sql {
    const locator = this.locator(resource);
    const columns = [...this.fields(resource).values(), ...(locator ? [locator] : [])].map((field) => {
      const [mask, value] = [this.condition(resource, field.read), columnOf(ROW, field)];
      const seen =
        mask === TRUE ? value : this.dialect.collated(sql`CASE WHEN ${mask} THEN ${value} END`, field.column);
      return sql`${seen} AS ${identifier(field.column.name)}`;
    });
    const where = allOf([this.permitted(resource, action), narrowing]);
    return sql`(SELECT ${columns.length ? join(columns) : sql`1`} FROM ${tableOf(resource)} WHERE ${where})`;
  }
}
