import type { CallContext } from "../../catalog/callable.js";
import { CallError, fieldError } from "../../catalog/errors.js";
import { type Fields, put, stringifyJson } from "../../catalog/json.js";
import { quote } from "../../catalog/suggest.js";
import { allOf, EMPTY, FALSE, identifier, join, raw, type Sql, sql, TRUE } from "../../database/sql.js";
import type { Access } from "./access.js";
import { type Cascade, findCascades } from "./cascade.js";
import type { Action } from "./config.js";
import { columnOf } from "./filter.js";
import type { Field, Resource } from "./model.js";
import { Projection } from "./projection.js";
import { ROW } from "./rule-lens.js";
import { named, Selection } from "./selection.js";
import type { Execute } from "./session.js";
import { castValue, isTemporal } from "./values.js";
import type { RecordInput } from "./write-input.js";

/** A condition on a row's fields, from values that `castValue` gave. */
function matching(access: Access, alias: string, values: Iterable<[Field, unknown]>): Sql {
  const { dialect } = access;
  const test = ([field, value]: [Field, unknown]) => {
    const { column } = field;
    const subject = isTemporal(column) ? dialect.comparable(columnOf(alias, field), column) : columnOf(alias, field);
    return sql`${subject} = ${dialect.bind(dialect.encode(value, column, "compare"), column)}`;
  };
  return allOf([...values].map(test));
}

/** One `get`, `create`, `update` or `delete`. Constructing it finishes the input's checks. */
export class RecordCall {
  readonly cascades: Cascade[] = [];
  private readonly table: Sql;
  /** The row, as a condition on `ROW`. A key that is masked on a row does not find it. */
  private readonly byKey: Sql;

  constructor(
    private readonly access: Access,
    private readonly resource: Resource,
    private readonly action: Action,
    readonly input: RecordInput,
  ) {
    this.table = sql`${raw(resource.table.sqlName)} AS ${identifier(ROW)}`;
    const keyIsSeen = [...input.key.keys()].map((field) => access.condition(resource, field.read) ?? FALSE);
    this.byKey = allOf([matching(access, ROW, input.key), ...keyIsSeen]);
    new Projection(new Selection(access, resource), input.fields);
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
    await this.checkParents(execute, values);
    const generated = resource.key.filter((field) => !values.has(field));
    const pinned = await this.rehearsedKey(execute, generated, values, context.rehearsedKey);
    const all = [...values, ...pinned];
    const columns = sql`(${join(all.map(([field]) => identifier(field.column.name)))})`;
    const rows = all.length
      ? sql`${columns} ${pinned.size ? dialect.overrideGenerated : EMPTY} VALUES (${join(all.map((entry) => this.stored(...entry)))})`
      : sql`DEFAULT VALUES`;
    const locator = resource.key.length ? resource.key.map((field) => field.column) : [dialect.rowLocator];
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
    await this.checkParents(execute, input.values, row);
    this.cascades.push(...(await findCascades(access, execute, resource, row, [...input.values.keys()])));
    const changes = [...input.values].map(
      ([field, value]) => sql`${identifier(field.column.name)} = ${this.stored(field, value)}`,
    );
    await execute(sql`UPDATE ${this.onConflict} ${this.table} SET ${join(changes)} WHERE ${row}`);
    await this.assertPermitted(execute, row, `You may not change this ${resource.path} to these values.`);
    return this.readBack(execute, row, context);
  }

  async delete(execute: Execute, context: CallContext): Promise<Fields | undefined> {
    const row = await this.locate(execute);
    const record = await this.readBack(execute, row, context);
    this.cascades.push(...(await findCascades(this.access, execute, this.resource, row)));
    await execute(sql`DELETE FROM ${this.table} WHERE ${row}`);
    return record;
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
    const selection = new Selection(access, resource, undefined, access.rows(resource, action, row));
    const projection = new Projection(selection, this.input.fields);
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
    const visible = access.permitted(resource, this.seeing ?? action);
    const found = await execute(sql`SELECT 1 AS c0 FROM ${this.table} WHERE ${allOf([this.byKey, visible])} LIMIT 1`);
    if (found.length === 0) throw this.notFound();
    const row = matching(access, ROW, this.input.key);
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

  /** A key that the script sets must point at a row that the caller can read. A hidden row looks like a missing one. */
  private async checkParents(execute: Execute, values: Map<Field, unknown>, row?: Sql): Promise<void> {
    const { access, resource } = this;
    for (const { many, local, remote, target } of resource.relations.values()) {
      const given = local.filter((field) => this.input.values.has(field));
      if (many || given.length === 0 || local.some((field) => values.get(field) === null)) continue;
      const pairs = local.map((field, index) => ({ field, other: remote[index] ?? field }));
      const pointsAtItself =
        target === resource && !row && pairs.every(({ field, other }) => values.get(field) === values.get(other));
      if (pointsAtItself) continue;
      const links = pairs.map(({ field, other }) => {
        if (target.exposed && !access.fields(target).has(other.name)) return FALSE;
        if (values.has(field)) return matching(access, "parent", [[other, values.get(field)]]);
        // The rest of a composite key comes from the row as it is. In a new row it would be a default, which is not known.
        return row
          ? sql`${columnOf("parent", other)} = (SELECT ${columnOf(ROW, field)} FROM ${this.table} WHERE ${row})`
          : FALSE;
      });
      const parents = target.exposed ? access.rows(target) : raw(target.table.sqlName);
      const isUnset = pairs
        .filter(({ field }) => !values.has(field))
        .map(({ field }) =>
          row
            ? sql` OR (SELECT ${columnOf(ROW, field)} FROM ${this.table} WHERE ${row}) IS NULL`
            : raw(field.column.hasDefault ? "" : " OR 1 = 1"),
        );
      const found = await execute(
        sql`SELECT 1 AS c0 WHERE EXISTS (SELECT 1 FROM ${parents} AS parent WHERE ${allOf(links)})${join(isUnset, "")}`,
      );
      if (found.length) continue;
      const names = given.map((field) => field.name);
      const what = access.may(target, "read") ? target.path : "record";
      throw fieldError(
        "invalid_input",
        `${names.map(quote).join(" and ")} must point at a ${what} that exists and that you can read.`,
        ...names,
      );
    }
  }

  /** The key that this row had in the rehearsal, if it is still free: an outside system may already hold it. */
  private async rehearsedKey(execute: Execute, fields: Field[], values: Map<Field, unknown>, key: Fields | undefined) {
    const pinned = new Map(
      key ? fields.map((field) => [field, castValue(key[field.name], field.column, "store")]) : [],
    );
    if (pinned.size === 0 || [...pinned.values()].includes(undefined)) return new Map<Field, unknown>();
    const whole = this.resource.key.map((field): [Field, unknown] => [field, pinned.get(field) ?? values.get(field)]);
    const taken = await execute(sql`SELECT 1 AS c0 FROM ${this.table} WHERE ${matching(this.access, ROW, whole)}`);
    return taken.length ? new Map<Field, unknown>() : pinned;
  }
}
