import { memo } from "../../../base/memo.js";
import { Placed, Shared, Sql } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import type { Resource } from "../schema/model.js";
import { TableUse } from "./fence.js";
import type { Flavor, Site } from "./flavor.js";
import { tooComplex } from "./refusal.js";
import type { KnownType, Step, Value } from "./value.js";

const MOST_STEPS = 30_000;
const MOST_TABLES = 200;
const LONGEST_SQL = 2_000_000;

/** What a query may name. */
export interface Surroundings {
  source: string;
  flavor: Flavor;
  /** Absent for a computed field, which reads no table. */
  access?: Access;
  tables: ReadonlyMap<string, Resource>;
  params: unknown[];
  mostBytes: number;
}

function lengthOf(piece: unknown, known: Map<Sql, number>): number {
  if (!(piece instanceof Sql)) return 4;
  return memo(known, piece, () =>
    piece.values.reduce<number>((sum, value) => sum + lengthOf(value, known), piece.texts.join("").length),
  );
}

/** What is gathered across one whole query while it is compiled. */
export class Statement {
  readonly flavor: Flavor;
  /** Some step could fail on a row that a rule has yet to remove. */
  mayFail = false;
  hasRightJoin = false;
  /** The script's name for each column that was printed, by its alias. */
  readonly columnNames = new Map<string, string>();
  private readonly uses: TableUse[] = [];
  private readonly twins = new Map<string, Sql>();
  private readonly ids = new Map<Sql, number>();
  private names = 0;
  private steps = 0;

  constructor(readonly surroundings: Surroundings) {
    this.flavor = surroundings.flavor;
  }

  /** A name that is neither the script's nor a table's. */
  newName(prefix = "t"): string {
    return `${prefix}${++this.names}`;
  }

  use(access: Access, resource: Resource, at: number): TableUse {
    const use = new TableUse(access, resource, this.newName());
    if (this.uses.push(use) > MOST_TABLES) throw tooComplex(at);
    return use;
  }

  count(at: number, steps = 1): void {
    this.steps += steps;
    if (this.steps > MOST_STEPS) throw tooComplex(at);
  }

  site(at: number): Site {
    return {
      at,
      hidesRows: this.uses.some((use) => use.hidesRows),
      mostBytes: this.surroundings.mostBytes,
      enumNamed: this.enumNamed,
    };
  }

  /** A step and what it works on, as one value. */
  value({ sql, type, isQuiet }: Step, inputs: Value[], at: number): Value {
    return {
      sql: this.twin(sql, at),
      type,
      mayFail: !isQuiet || inputs.some((each) => each.mayFail),
      failsEarly: !isQuiet || inputs.some((each) => each.failsEarly),
      isConstant: inputs.every((each) => each.isConstant),
    };
  }

  get isFoundByKey(): boolean {
    return this.uses.some((use) => use.isFoundByKey);
  }

  /** Puts the tables in their places. */
  finish(whole: Sql): Sql {
    const isSearch = !this.isFoundByKey;
    for (const use of this.uses) use.settle(this.mayFail, isSearch);
    if (lengthOf(whole, new Map()) > LONGEST_SQL) throw tooComplex();
    return whole;
  }

  private enumNamed = (name: string): KnownType | undefined => {
    const { access, tables } = this.surroundings;
    const fields = [...tables.values()].flatMap((table) => [...(access?.fields(table).values() ?? [])]);
    return fields
      .map(({ column }) => column.element ?? column)
      .find((type) => type.enumName?.toLowerCase() === name.toLowerCase());
  };

  /** Equal expressions become one, parameters and all, so that PostgreSQL sees `group by f(x, $1)` in the select list. */
  private twin(piece: Sql, at: number): Sql {
    return memo(this.twins, this.keyOf(piece), () => {
      const placed = new Placed(piece, at);
      this.ids.set(placed, this.ids.size);
      return placed;
    });
  }

  private keyOf(piece: unknown): string {
    if (!(piece instanceof Sql)) return JSON.stringify(String(piece));
    if (piece instanceof Shared) return `?${JSON.stringify(piece.values.map(String))}`;
    const id = this.ids.get(piece);
    if (id !== undefined) return `#${id};`;
    return piece.texts
      .map((text, index) => text + (index < piece.values.length ? this.keyOf(piece.values[index]) : ""))
      .join("");
  }
}
