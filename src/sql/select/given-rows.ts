// Compiles a use of one of the `tables` that a script gave. Each column is bound as one parameter, so its text stays data.

import { memo } from "../../base/memo.js";
import { raw, type Sql } from "../../database/sql.js";
import { isNumeric, isTemporal } from "../schema/values.js";
import { converted, GIVEN_TEXT, type GivenTable, type GivenValues } from "./given-tables.js";
import { constantValue } from "./literals.js";
import type { RowSource } from "./row-sources.js";
import type { NamedColumn } from "./scope.js";
import type { Statement } from "./statement.js";
import { CTE_PREFIX } from "./up-front.js";
import { INTEGER, type KnownType, type Value } from "./value.js";

const conversionTo = (type: KnownType) =>
  isNumeric(type) ? "number" : isTemporal(type) ? "time" : type.type === "uuid" ? "uuid" : undefined;

/** The CTE of one table in one statement. It gets only the columns that the query uses. */
class GivenCte {
  readonly sqlName: string;
  private readonly bound: GivenValues[] = [];
  private readonly variants = new Map<string, GivenValues | undefined>();

  constructor(
    private readonly table: GivenTable,
    private readonly statement: Statement,
  ) {
    const { dialect } = statement;
    this.sqlName = statement.newName(CTE_PREFIX);
    const rows = statement.defer(() => dialect.givenRows(this.bound.length ? this.bound : [this.nulls(INTEGER)]));
    statement.upFront.ctes.push({ definition: dialect.materialized(raw(this.sqlName), rows) });
  }

  column(source: RowSource, name: string, given?: GivenValues): Value {
    const plain = (values: GivenValues): Value => {
      const index = this.bound.includes(values) ? this.bound.indexOf(values) : this.bound.push(values) - 1;
      this.statement.columnNames.set(`${source.alias}.c${index}`, `${this.table.name}.${name}`);
      const type = this.statement.dialect.givenType?.(values.type) ?? values.type;
      return { sql: raw(`${source.alias}.c${index}`), type, mayFail: false, failsEarly: false, sources: [source] };
    };
    const variant = (key: string, make: () => GivenValues | undefined) => {
      const values = memo(this.variants, `${key} ${name}`, make);
      return values && plain(values);
    };
    if (!given) {
      // Nothing tells its type, so it is a NULL, which takes the type of what it meets.
      const readAs = (type: KnownType) =>
        conversionTo(type) || ["text", "boolean"].includes(type.type)
          ? variant(type.type, () => this.nulls({ type: type.type === "float" ? "decimal" : type.type }))
          : undefined;
      return { ...constantValue(null), readAs };
    }
    if (given.type !== GIVEN_TEXT) return plain(given);
    const readAs = (type: KnownType) => {
      const to = conversionTo(type);
      const collation = this.statement.dialect.givenCollation?.(type);
      if (!to && collation) return variant(collation, () => ({ ...given, type: { ...given.type, collation } }));
      return to && variant(to, () => converted(given, to));
    };
    return { ...plain(given), readAs };
  }

  private nulls(type: KnownType): GivenValues {
    return { type, values: new Array<null>(this.table.length).fill(null) };
  }
}

const ctes = new WeakMap<Statement, Map<GivenTable, GivenCte>>();

/** `anyColumn` is set for a list with no rows, whose columns are not known. */
export function givenRows(
  table: GivenTable,
  source: RowSource,
  statement: Statement,
): { sql: Sql; columns: NamedColumn[]; anyColumn?(name: string): NamedColumn } {
  const own = memo(ctes, statement, () => new Map<GivenTable, GivenCte>());
  const cte = memo(own, table, () => new GivenCte(table, statement));
  const column = ({ name, given }: GivenTable["columns"][number]) => ({
    name,
    value: () => cte.column(source, name, given),
  });
  const sql = raw(`${cte.sqlName} AS ${source.alias}`);
  if (table.columns.length) return { sql, columns: table.columns.map(column) };
  return { sql, columns: [column({ name: table.name })], anyColumn: (name) => column({ name }) };
}
