import { memo } from "../../base/memo.js";
import { Positioned, SharedParam, Sql } from "../../database/sql.js";
import type { CallerAccess } from "../rules/access.js";
import type { Resource } from "../schema/model.js";
import type { CompileContext, SelectDialect } from "./dialect.js";
import { TableUse } from "./fence.js";
import { tooComplex } from "./query-error.js";
import type { KnownType, Operation, Value } from "./value.js";

const MAX_STEPS = 30_000;
const MAX_TABLES = 200;
const MAX_SQL_LENGTH = 2_000_000;

/** What a query may name. */
export interface QueryEnvironment {
  source: string;
  dialect: SelectDialect;
  /** Absent for a computed field, which reads no table. */
  access?: CallerAccess;
  tables: ReadonlyMap<string, Resource>;
  params: unknown[];
  maxBytes: number;
}

function lengthOf(fragment: unknown, known: Map<Sql, number>): number {
  if (!(fragment instanceof Sql)) return 4;
  return memo(known, fragment, () =>
    fragment.values.reduce<number>((sum, value) => sum + lengthOf(value, known), fragment.texts.join("").length),
  );
}

/** What is gathered across one whole query while it is compiled. */
export class Statement {
  readonly dialect: SelectDialect;
  /** Some step could fail on a row that a rule has yet to remove. */
  mayFail = false;
  hasRightJoin = false;
  /** The script's name for each column that was printed, by its alias. */
  readonly columnNames = new Map<string, string>();
  private readonly uses: TableUse[] = [];
  private readonly duplicates = new Map<string, Sql>();
  private readonly ids = new Map<Sql, number>();
  private names = 0;
  private steps = 0;

  constructor(readonly environment: QueryEnvironment) {
    this.dialect = environment.dialect;
  }

  /** A name that is neither the script's nor a table's. */
  newName(prefix = "t"): string {
    return `${prefix}${++this.names}`;
  }

  use(access: CallerAccess, resource: Resource, at: number): TableUse {
    const use = new TableUse(access, resource, this.newName());
    if (this.uses.push(use) > MAX_TABLES) throw tooComplex(at);
    return use;
  }

  count(at: number, steps = 1): void {
    this.steps += steps;
    if (this.steps > MAX_STEPS) throw tooComplex(at);
  }

  context(at: number): CompileContext {
    return {
      at,
      hidesRows: this.uses.some((use) => use.hidesRows),
      maxBytes: this.environment.maxBytes,
      enumNamed: this.enumNamed,
    };
  }

  /** A step and what it works on, as one value. */
  value({ sql, type, isLeakproof }: Operation, inputs: Value[], at: number): Value {
    return {
      sql: this.duplicate(sql, at),
      type,
      mayFail: !isLeakproof || inputs.some((each) => each.mayFail),
      failsEarly: !isLeakproof || inputs.some((each) => each.failsEarly),
      isConstant: inputs.every((each) => each.isConstant),
    };
  }

  get isFoundByKey(): boolean {
    return this.uses.some((use) => use.isFoundByKey);
  }

  /** Puts the tables in their places. */
  finish(whole: Sql): Sql {
    const isSearch = !this.isFoundByKey;
    for (const use of this.uses) use.finish(this.mayFail, isSearch);
    if (lengthOf(whole, new Map()) > MAX_SQL_LENGTH) throw tooComplex();
    return whole;
  }

  private enumNamed = (name: string): KnownType | undefined => {
    const { access, tables } = this.environment;
    const fields = [...tables.values()].flatMap((table) => [...(access?.fields(table).values() ?? [])]);
    return fields
      .map(({ column }) => column.element ?? column)
      .find((type) => type.enumName?.toLowerCase() === name.toLowerCase());
  };

  /** Equal expressions become one, parameters and all, so that PostgreSQL sees `group by f(x, $1)` in the select list. */
  private duplicate(fragment: Sql, at: number): Sql {
    return memo(this.duplicates, this.keyOf(fragment), () => {
      const placed = new Positioned(fragment, at);
      this.ids.set(placed, this.ids.size);
      return placed;
    });
  }

  private keyOf(fragment: unknown): string {
    if (!(fragment instanceof Sql)) return JSON.stringify(String(fragment));
    if (fragment instanceof SharedParam) return `?${JSON.stringify(fragment.values.map(String))}`;
    const id = this.ids.get(fragment);
    if (id !== undefined) return `#${id};`;
    return fragment.texts
      .map((text, index) => text + (index < fragment.values.length ? this.keyOf(fragment.values[index]) : ""))
      .join("");
  }
}
