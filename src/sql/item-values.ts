import { EMPTY, join, raw, type Sql, sql, UntypedParam } from "../database/sql.js";
import type { Dialect } from "./schema/dialect.js";
import type { ValueType } from "./schema/tables.js";

/** The items of a batch could affect each other, or do not fit one statement, so they must be written one at a time. */
export class NotBatchableError extends Error {}

/** Binds the values of one item or of many, so that one statement text serves a single write and a batch. */
export class ItemValues {
  /** The item's position in the batch, from 1. */
  readonly position: Sql;
  private readonly types: ValueType[] = [];
  private readonly lists: unknown[][] = [];

  constructor(
    readonly dialect: Dialect,
    readonly count: number,
  ) {
    this.position = raw(count === 1 ? "1" : "given.place");
  }

  /** Each item's raw value, to compare with a column of this type. */
  compared(type: ValueType, values: unknown[]): Sql {
    return this.count === 1 ? this.dialect.bind(values[0], type) : this.listed(type, values);
  }

  /** Each item's raw value, to store. An item whose value is undefined gets `otherwise`. */
  stored(type: ValueType, values: unknown[], otherwise: Sql, respell: (value: Sql) => Sql): Sql {
    if (values.every((each) => each === undefined)) return otherwise;
    if (this.count === 1) return respell(new UntypedParam(values[0]));
    const value = respell(
      this.listed(
        type,
        values.map((each) => each ?? null),
      ),
    );
    if (!values.includes(undefined)) return value;
    const isGiven = this.listed(
      { type: "text" },
      values.map((each) => (each === undefined ? null : "y")),
    );
    return sql`CASE WHEN ${isGiven} IS NULL THEN ${otherwise} ELSE ${value} END`;
  }

  /**
   * The FROM clause. Call it after all values are bound. The items come first, so that each is looked up by an index.
   */
  from(...tables: Sql[]): Sql {
    const rows = Array.from({ length: this.count }, (_, item) => this.lists.map((list) => list[item]));
    const all = this.count === 1 ? tables : [sql`${this.dialect.listOf(this.types, rows)} AS given`, ...tables];
    return all.length ? sql`FROM ${join(all, " CROSS JOIN ")}` : EMPTY;
  }

  private listed(type: ValueType, values: unknown[]): Sql {
    this.types.push(type);
    return raw(`given.k${this.lists.push(values) - 1}`);
  }
}

export function* chunksOf<T>(items: T[], size: number): Iterable<T[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}
