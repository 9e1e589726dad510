import { CallError, fieldError } from "../../../base/errors.js";
import { type Fields, put, stringifyJson } from "../../../base/json.js";
import { quote } from "../../../base/suggest.js";
import type { CallContext } from "../../../catalog/callable.js";
import { allOf, EMPTY, FALSE, identifier, join, raw, type Sql, sql, TRUE } from "../../../database/sql.js";
import type { Action } from "../config.js";
import { parseLayout } from "../read/parse-fields.js";
import { Projection } from "../read/projection.js";
import type { Layout } from "../read/query.js";
import { named, Selection } from "../read/selection.js";
import type { Access } from "../rules/access.js";
import { matching, matchingExactly } from "../rules/conditions.js";
import { ALWAYS } from "../rules/filter.js";
import { ROW, tableOf } from "../rules/rule-lens.js";
import { type Field, identifyingColumns, type Resource } from "../schema/model.js";
import { castValue } from "../schema/values.js";
import type { Execute } from "../session.js";
import { type Cascade, findCascades, recheckCascades } from "./cascade.js";
import type { RecordInput } from "./input.js";
import { checkParents } from "./parents.js";

/** One `get`, `create`, `update` or `delete`. Constructing it finishes the input's checks. */
export class RecordCall {
  readonly cascades: Cascade[] = [];
  private readonly table: Sql;
  private readonly layout: Layout;
  /** The row, as a condition on `ROW`. A key that is masked on a row does not find it. */
  private readonly byKey: Sql;

  constructor(
    private readonly access: Access,
    private readonly resource: Resource,
    private readonly action: Action,
    readonly input: RecordInput,
  ) {
    this.table = tableOf(resource);
    const keyIsSeen = [...input.key.keys()].map((field) => access.condition(resource, field.read) ?? FALSE);
    this.byKey = allOf([matching(access.dialect, ROW, input.key), ...keyIsSeen]);
    this.layout = parseLayout(access, resource, input.fields);
  }

  async get(execute: Execute, mostRows: number): Promise<Fields> {
    const record = await this.fetch(execute, this.byKey, "get", mostRows);
    if (!record) throw this.notFound();
    return record;
  }

  async create(execute: Execute, context: CallContext): Promise<Fields | undefined> {
    const { access, resource, input } = this;
    const { dialect } = access;
    const values = new Map([...input.values, ...input.stamps]);
    await checkParents(access, execute, resource, input, values);
    const generated = resource.key.filter((field) => !values.has(field));
    const pinned = await this.rehearsedKey(execute, generated, values, context.rehearsedKey);
    const all = [...values, ...pinned];
    const columns = sql`(${join(all.map(([field]) => identifier(field.column.name)))})`;
    const rows = all.length
      ? sql`${columns} ${pinned.size ? dialect.overrideGenerated : EMPTY} VALUES (${join(all.map((entry) => this.stored(...entry)))})`
      : sql`DEFAULT VALUES`;
    const locator = identifyingColumns(resource, dialect);
    const returning = named(locator.map((column) => dialect.output(identifier(column.name), column)));
    const [key] = await execute(
      sql`INSERT ${this.onConflict} INTO ${raw(resource.table.sqlName)} ${rows} RETURNING ${returning}`,
    );
    if (!key) throw new CallError("invalid_input", `The database did not accept this ${resource.path}.`);
    const row = allOf(
      locator.map((column, index) => sql`${identifier(ROW, column.name)} = ${dialect.bind(key[index], column)}`),
    );
    await this.assertPermitted(execute, row, `You may not create a ${resource.path} with these values.`);
    const generatedKey: Fields = {};
    for (const field of generated) {
      const value = key[resource.key.indexOf(field)];
      put(generatedKey, field.name, dialect.decoder(field.column)?.(value) ?? value);
    }
    if (generated.length) context.generatedKey(generatedKey);
    return this.readBack(execute, row, context);
  }

  async update(execute: Execute, context: CallContext): Promise<Fields | undefined> {
    const { access, resource, input } = this;
    const row = await this.locate(execute);
    await checkParents(access, execute, resource, input, input.values, row);
    const changed = await this.changedColumns(execute, row);
    this.cascades.push(...(await findCascades(access, execute, resource, row, changed)));
    const changes = [...input.values].map(
      ([field, value]) => sql`${identifier(field.column.name)} = ${this.stored(field, value)}`,
    );
    await execute(sql`UPDATE ${this.onConflict} ${this.table} SET ${join(changes)} WHERE ${row}`);
    await this.assertPermitted(execute, row, `You may not change this ${resource.path} to these values.`);
    await recheckCascades(access, execute, this.cascades);
    return this.readBack(execute, row, context);
  }

  async delete(execute: Execute, context: CallContext): Promise<Fields | undefined> {
    const row = await this.locate(execute);
    const record = await this.readBack(execute, row, context);
    this.cascades.push(...(await findCascades(this.access, execute, this.resource, row)));
    await execute(sql`DELETE FROM ${this.table} WHERE ${row}`);
    await recheckCascades(this.access, execute, this.cascades);
    return record;
  }

  /** A column that other rows point at sets nothing off when it is given the value that it has. */
  private async changedColumns(execute: Execute, row: Sql): Promise<string[]> {
    const { access, resource } = this;
    const pointedAt = [...resource.relations.values()]
      .filter(({ many, foreignKey }) => many && foreignKey.onUpdate !== "refuse")
      .flatMap(({ local }) => local);
    const changed: string[] = [];
    for (const [field, value] of this.input.values) {
      if (value !== null && pointedAt.includes(field) && access.isUnmasked(resource, field)) {
        const isSame = matchingExactly(access.dialect, ROW, field, value);
        if ((await execute(sql`SELECT 1 AS c0 FROM ${this.table} WHERE ${row} AND ${isSame}`)).length) continue;
      }
      changed.push(field.column.name);
    }
    return changed;
  }

  private get onConflict(): Sql {
    return this.resource.table.replacesOnConflict ? sql`OR ABORT` : EMPTY;
  }

  private stored({ column }: Field, value: unknown): unknown {
    return value === null ? null : this.access.dialect.encode(value, column, "store");
  }

  private notFound(): CallError {
    const key = [...this.input.key].filter(([field]) => field !== this.resource.tenant);
    const shown = key.map(([field, value]) => `${field.name} = ${stringifyJson(this.stored(field, value))}`).join(", ");
    return fieldError(
      "not_found",
      `There is no ${this.resource.path} with ${shown}.`,
      ...key.map(([field]) => field.name),
    );
  }

  private async fetch(execute: Execute, row: Sql, action: Action, mostRows: number): Promise<Fields | undefined> {
    const { access, resource } = this;
    const selection = new Selection(access, resource, ALWAYS, access.rows(resource, action, row));
    const projection = new Projection(access, this.layout, selection.own);
    const rows = await execute(sql`SELECT ${projection.selectList} ${selection.from} LIMIT 1`);
    return (await projection.records(rows, { query: execute, mostRows }))[0];
  }

  /** The action whose rule says which rows the caller can see, if any does. */
  private get seeing(): Action | undefined {
    return (["get", "read"] as const).find((action) =>
      this.access.condition(this.resource, this.resource.rules[action]),
    );
  }

  private async readBack(execute: Execute, row: Sql, context: CallContext): Promise<Fields | undefined> {
    return this.seeing && this.fetch(execute, row, this.seeing, context.limits.rows);
  }

  /** Finds the row to change, and checks the rules on it as it is. */
  private async locate(execute: Execute): Promise<Sql> {
    const { access, resource, action } = this;
    // Only a resource that nobody reads is written blind. A read rule that cannot match this caller hides every row.
    const isBlind = !resource.rules.read && !resource.rules.get;
    const visible = access.permitted(resource, isBlind ? action : (this.seeing ?? "read"));
    const found = await execute(sql`SELECT 1 AS c0 FROM ${this.table} WHERE ${allOf([this.byKey, visible])} LIMIT 1`);
    if (found.length === 0) throw this.notFound();
    const row = matching(access.dialect, ROW, this.input.key);
    await this.assertPermitted(execute, row, `You may not ${action} this ${resource.path}.`);
    return row;
  }

  private async assertPermitted(execute: Execute, row: Sql, refusal: string): Promise<void> {
    const { access, resource } = this;
    const fields = [...this.input.values.keys()].filter((field) => access.condition(resource, field.write) !== TRUE);
    const tests = [
      access.permitted(resource, this.action),
      ...fields.map((field) => access.condition(resource, field.write) ?? FALSE),
    ];
    if (tests.every((test) => test === TRUE)) return;
    const verdicts = named(tests.map((test) => sql`CASE WHEN ${test} THEN 'y' ELSE 'n' END`));
    const rows = await execute(sql`SELECT ${verdicts} FROM ${this.table} WHERE ${row}`);
    if (rows.length === 0 || rows.some((each) => each[0] !== "y")) throw new CallError("forbidden", refusal);
    const denied = fields.find((_, index) => rows.some((each) => each[index + 1] !== "y"));
    if (denied)
      throw fieldError("forbidden", `You may not write ${quote(denied.name)} on this ${resource.path}.`, denied.name);
  }

  /** The key that this row had in the rehearsal, if it is still free: an outside system may already hold it. */
  private async rehearsedKey(execute: Execute, fields: Field[], values: Map<Field, unknown>, key: Fields | undefined) {
    const pinned = new Map(
      key ? fields.map((field) => [field, castValue(key[field.name], field.column, "store")]) : [],
    );
    if (pinned.size === 0 || [...pinned.values()].includes(undefined)) return new Map<Field, unknown>();
    const whole = this.resource.key.map((field): [Field, unknown] => [field, pinned.get(field) ?? values.get(field)]);
    const taken = await execute(
      sql`SELECT 1 AS c0 FROM ${this.table} WHERE ${matching(this.access.dialect, ROW, whole)}`,
    );
    return taken.length ? new Map<Field, unknown>() : pinned;
  }
}
