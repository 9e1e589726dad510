import { memo } from "../../base/memo.js";
import { Positioned, SharedParam, Sql } from "../../database/sql.js";
import type { CallerAccess } from "../rules/access.js";
import type { Resource } from "../schema/model.js";
import type { CompileContext, SelectDialect } from "./dialect.js";
import type { GivenTable } from "./given-tables.js";
import { tooComplex } from "./query-error.js";
import type { Protection } from "./row-sources.js";
import { type RowSource, TableSource } from "./row-sources.js";
import { UpFront } from "./up-front.js";
import type { KnownType, Operation, Value } from "./value.js";
import { doubtsOf } from "./value.js";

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
  givenTables?: readonly GivenTable[];
  params: unknown[];
  maxBytes: number;
  /** The most rows that are wanted, unless all are. */
  maxRows?: number;
}

function lengthOf(fragment: unknown, known: Map<Sql, number>): number {
  if (!(fragment instanceof Sql)) return 4;
  return memo(known, fragment, () =>
    fragment.values.reduce<number>((sum, value) => sum + lengthOf(value, known), fragment.texts.join("").length),
  );
}

/** What some part of a query does. */
export interface Observed {
  /** Some step of it could raise an error. */
  mayFail: boolean;
  isVolatile: boolean;
  /** The sources outside it that it reads. */
  sources: RowSource[];
}

/** What is gathered across one whole query while it is compiled. */
export class Statement {
  readonly dialect: SelectDialect;
  readonly upFront: UpFront = new UpFront(this);
  /** Some step could fail on a row that a rule has yet to remove. */
  mayFailEarly = false;
  fencesAll = false;
  /** An index can find the query's rows, or give them in order up to a limit. Its rules then only check those. */
  startsFromIndex = false;
  hasRightJoin = false;
  hasWindow = false;
  hasSubquery = false;
  failingSteps = 0;
  volatileSteps = 0;
  /** The script's name for each column that was printed, by its alias. */
  readonly columnNames = new Map<string, string>();
  /** For the `select` of an `in`: the types that its columns are compared with. */
  readonly comparedTypes = new Map<object, (KnownType | undefined)[]>();
  private readonly sources: RowSource[] = [];
  private readonly references: RowSource[] = [];
  private readonly deferred: ((protection: Protection) => void)[] = [];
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

  addSource<Source extends RowSource>(at: number, create: (id: number, alias: string) => Source): Source {
    const source = create(this.sources.length, this.newName());
    this.sources.push(source);
    if (source instanceof TableSource && this.tables.length > MAX_TABLES) throw tooComplex(at);
    return source;
  }

  private get tables(): TableSource[] {
    return this.sources.filter((source) => source instanceof TableSource);
  }

  /** Records a use of something that was compiled earlier, such as a column or a CTE. */
  reference({ sources = [], mayFail, isVolatile }: Pick<Value, "sources" | "mayFail" | "isVolatile">): void {
    this.references.push(...sources);
    if (mayFail) this.failingSteps++;
    if (isVolatile) this.volatileSteps++;
  }

  /** Records a step that could fail, and that is no expression, such as a table function. */
  addFailingStep(): void {
    this.failingSteps++;
    this.mayFailEarly = true;
  }

  observe<T>(compile: () => T): [result: T, observed: Observed] {
    const { failingSteps, volatileSteps } = this;
    const [firstId, firstReference] = [this.sources.length, this.references.length];
    const result = compile();
    const sources = [...new Set(this.references.slice(firstReference))].filter(({ id }) => id < firstId);
    return [
      result,
      { mayFail: this.failingSteps > failingSteps, isVolatile: this.volatileSteps > volatileSteps, sources },
    ];
  }

  /** SQL that is printed once the whole query is known. */
  defer(print: (protection: Protection) => Sql): Sql {
    const slot: Sql[] = [];
    const fragment = new Sql([""], slot);
    this.ids.set(fragment, this.ids.size);
    this.deferred.push((protection) => slot.push(print(protection)));
    return fragment;
  }

  count(at: number, steps = 1): void {
    this.steps += steps;
    if (this.steps > MAX_STEPS) throw tooComplex(at);
  }

  context(at: number): CompileContext {
    return { at, maxBytes: this.environment.maxBytes, enumNamed: this.enumNamed };
  }

  /** A step and what it works on, as one value. */
  value({ sql, type, isLeakproof, isTypeCertain }: Operation, inputs: Value[], at: number): Value {
    if (!isLeakproof) this.failingSteps++;
    return {
      sql: this.duplicate(sql, at),
      type,
      mayFail: !isLeakproof || inputs.some((each) => each.mayFail),
      failsEarly: !isLeakproof || inputs.some((each) => each.failsEarly),
      isConstant: inputs.every((each) => each.isConstant),
      isVolatile: inputs.some((each) => each.isVolatile),
      hasSubquery: inputs.some((each) => each.hasSubquery),
      ...doubtsOf(inputs, type),
      ...((isTypeCertain || !isLeakproof) && { isTypeInferred: !isTypeCertain }),
      sources: [...new Set(inputs.flatMap((each) => each.sources ?? []))],
    };
  }

  get isFoundByKey(): boolean {
    return this.tables.some((table) => table.isFoundByKey);
  }

  /** Prints the conditions, and then the sources, whose guard columns those conditions ask for. */
  finish(whole: Sql): Sql {
    const { tables } = this;
    const hidesRows = tables.some((table) => table.hidesRows);
    const joinsFailingColumn = this.sources.length > 1 && tables.some((table) => table.usesFailingColumn);
    const protection = {
      hidesRows,
      isNeeded: hidesRows && (this.mayFailEarly || joinsFailingColumn),
      // A right or full join changes where conditions are tested, in ways that differ between planners.
      fencesAll: this.fencesAll || this.hasRightJoin || this.dialect.needsFences,
      isSearch: !this.isFoundByKey && !this.startsFromIndex,
      hasOneTable: tables.length === 1,
    };
    for (const print of this.deferred) print(protection);
    for (const source of this.sources) source.finish(protection);
    if (lengthOf(whole, new Map()) > MAX_SQL_LENGTH) throw tooComplex();
    const mayHaveSubquery = this.hasSubquery || tables.some(({ resource }) => resource.table.isView);
    return (this.hasWindow && mayHaveSubquery && this.dialect.unmerged?.(whole)) || whole;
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
