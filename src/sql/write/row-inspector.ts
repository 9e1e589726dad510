// Collects what a write needs to know about its rows into the select list of one statement.

import { CallError, fieldError } from "../../base/errors.js";
import { type Fields, setOwn } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import type { Row } from "../../database/database.js";
import { allOf, EMPTY, identifier, labelsIn, raw, type Sql, sql } from "../../database/sql.js";
import { chunksOf, ItemValues } from "../item-values.js";
import { defaultFields } from "../read/parse-fields.js";
import { Projection } from "../read/projection.js";
import type { RecordLayout } from "../read/query.js";
import { named } from "../read/selection.js";
import type { CallerAccess } from "../rules/access.js";
import { ALWAYS, type Filter, NEVER, not } from "../rules/filter.js";
import { ROW, tableOf } from "../rules/rule-view.js";
import type { Dialect } from "../schema/dialect.js";
import type { Field, Resource } from "../schema/model.js";
import type { Column, Table } from "../schema/tables.js";
import { decoderOf } from "../schema/values.js";
import type { StatementExecutor } from "../transaction/executor.js";
import type { WriteAction } from "./context.js";

/** Reads one result out of an inspected row. The row is undefined if it could not be found again. */
export type RowReader<T> = (row: Row | undefined) => T;

export const identified = ({ identity }: Table, identities: unknown[][], given: ItemValues): Sql =>
  allOf(
    identity.map((column, index) => {
      const values = identities.map((each) => each[index]);
      return sql`${identifier(ROW, column.name)} ${given.dialect.operator("=", column)} ${given.compared(column, values)}`;
    }),
  );

/** A condition for the rows with these identities. */
export function amongIdentities(dialect: Dialect, table: Table, identities: unknown[][]): Sql {
  if (identities.length === 1) return identified(table, identities, new ItemValues(dialect, 1));
  const columns = table.identity.map(({ name }) => identifier(ROW, name));
  return dialect.among(columns, table.identity, identities);
}

/** Collects the rule checks and values that a write needs from its rows, as the columns of one statement. */
export class RowInspector {
  readonly identity: RowReader<unknown[]>;
  private readonly columns: Sql[] = [];

  constructor(
    private readonly access: CallerAccess,
    private readonly resource: Resource,
  ) {
    this.identity = this.raw(resource.table.identity);
  }

  get selectList(): Sql {
    return named(this.columns);
  }

  /**
   * Whether `RETURNING` can supply the columns. It misses what triggers do, and sees other rows as they were before.
   */
  get fitsInReturning(): boolean {
    const { hasTriggers, hasPolicies } = this.resource.table;
    return (
      this.access.dialect.supportsConditionsInReturning &&
      !hasTriggers &&
      !hasPolicies &&
      labelsIn(this.selectList).size === 0
    );
  }

  /** The `RETURNING` list: every column, or only the identity by which the row is then read again. */
  returning(isComplete: boolean): Sql {
    const { identity } = this.resource.table;
    return isComplete
      ? this.selectList
      : named(identity.map((column) => this.access.dialect.output(identifier(column.name), column)));
  }

  add(value: Sql): RowReader<unknown> {
    const at = this.columns.push(value) - 1;
    return (row) => row?.[at];
  }

  /** Unmasked values. They must never reach the script. */
  raw(columns: Column[]): RowReader<unknown[]> {
    const values = columns.map((column) => this.add(this.access.dialect.output(identifier(ROW, column.name), column)));
    return (row) => values.map((value) => value(row));
  }

  decoded(fields: Field[]): RowReader<Fields> {
    const values = this.raw(fields.map(({ column }) => column));
    const decoders = fields.map(({ column }) => decoderOf(this.access.dialect, column));
    return (row) =>
      Object.fromEntries(values(row).map((value, index) => [fields[index]?.name, decoders[index]?.(value)]));
  }

  /** The values as the caller sees them. They are null on a row that fails `rule`. */
  masked(fields: Field[], rule: Filter): RowReader<Fields> {
    const { access, resource } = this;
    const isSeen = this.test(rule);
    const readers = fields.map((field) => {
      const value = this.add(access.dialect.output(access.maskedValue(resource, field, rule), field.column));
      const decode = decoderOf(access.dialect, field.column);
      return (row: Row | undefined) => [field.name, isSeen(row) ? decode(value(row)) : null];
    });
    return (row) => Object.fromEntries(readers.map((read) => read(row)));
  }

  test(filter: Filter): RowReader<boolean> {
    if (filter === ALWAYS || filter === NEVER) return () => filter === ALWAYS;
    const verdict = this.add(sql`CASE WHEN ${this.access.conditionFor(this.resource, filter)} THEN 'y' END`);
    return (row) => verdict(row) === "y";
  }

  /** Whether the write needs approval on a row. It does unless the row is found, and surely fails the condition. */
  needsApproval(gated: Filter): RowReader<boolean> {
    const isFree = this.test(gated === ALWAYS ? NEVER : gated === NEVER ? ALWAYS : not(gated));
    return (row) => !isFree(row);
  }

  /** Returns a function that checks the action's rule, and the `write` rule of each field that an item sets. */
  permission(action: WriteAction, fields: Field[]) {
    const { access, resource } = this;
    const isPermitted = this.test(access.permitted(resource, action));
    const mayWrite = fields.map((field) => ({
      field,
      passes: this.test(access.grant(resource, field.write) ?? NEVER),
    }));
    return (row: Row | undefined, written: Map<Field, unknown>, refusal: string): void => {
      if (!isPermitted(row)) throw new CallError("forbidden", refusal);
      const { name } = mayWrite.find(({ field, passes }) => written.has(field) && !passes(row))?.field ?? {};
      if (name) throw fieldError("forbidden", `You may not write ${quote(name)} on this ${resource.path}.`, name);
    };
  }

  /** Returns a function that decodes the rows into records for the script. A row that fails `rule` gives undefined. */
  records(layout: RecordLayout, rule: Filter) {
    const { access, resource } = this;
    const isSeen = this.test(rule);
    const termOf = (field: Field) => ({ value: access.maskedValue(resource, field, rule), type: field.column });
    const projection = rule === NEVER ? undefined : new Projection(access, layout, termOf, this.columns);
    return async (rows: (Row | undefined)[], executor: StatementExecutor): Promise<(Fields | undefined)[]> => {
      const seen = rows.filter((row): row is Row => !!row && isSeen(row));
      const records = ((await projection?.records(seen, executor)) ?? []).values();
      return rows.map((row) => (row && isSeen(row) ? records.next().value : undefined));
    };
  }

  /** The row as the caller may see it, for an approval question: with its nulls, and without its masked fields. */
  preview(
    resource: Resource,
    rule: Filter,
    wanted: Field[] = defaultFields(this.access, resource),
  ): RowReader<Fields | undefined> {
    const { access } = this;
    const isSeen = this.test(rule);
    const fields = [...new Set([...resource.key, ...wanted])]
      .filter(({ name, formula }) => !formula && access.fields(resource).has(name))
      .map((field) => ({
        name: field.name,
        isShown: this.test(access.grant(resource, field.read) ?? NEVER),
        value: this.raw([field.column]),
        decode: decoderOf(access.dialect, field.column),
      }));
    return (row) => {
      if (!row || !isSeen(row)) return undefined;
      const record: Fields = {};
      for (const { name, isShown, value, decode } of fields)
        if (isShown(row)) setOwn(record, name, decode(value(row)[0]));
      return record;
    };
  }

  /** Reads the rows with these identities again, following any that a write has moved. */
  async find({ execute }: StatementExecutor, identities: unknown[][]): Promise<(Row | undefined)[]> {
    const { dialect } = this.access;
    const { table } = this.resource;
    const found: (Row | undefined)[] = [];
    for (const chunk of chunksOf(identities, Math.floor(dialect.maxValues / table.identity.length))) {
      const moved = dialect.relocate?.(table, chunk);
      const given = new ItemValues(dialect, chunk.length);
      const where = identified(table, moved ? await execute(moved) : chunk, given);
      // Rows that have no key may be equal, and one then stands for all.
      const limit = chunk.length === 1 ? raw("LIMIT 1") : EMPTY;
      const rows = await execute(
        sql`SELECT ${this.selectList}, ${given.position} AS place ${given.from(tableOf(this.resource))} WHERE ${where} ${limit}`,
      );
      const byPosition = new Map(rows.map((row) => [Number(row.at(-1)), row]));
      for (let position = 1; position <= chunk.length; position++) found.push(byPosition.get(position));
    }
    return found;
  }
}
