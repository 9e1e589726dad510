import { fieldError } from "../../base/errors.js";
import { asList, asRecord, describeValue, type Fields } from "../../base/json.js";
import { BoundedMap, memo } from "../../base/memo.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import type { Page } from "../../catalog/callable.js";
import type { Row } from "../../database/database.js";
import { ScriptQuery } from "../../database/sql.js";
import { Position, pageSizeFor } from "../read/each.js";
import { tooManyRows } from "../read/fetch.js";
import type { Resource } from "../schema/model.js";
import type { StatementExecutor } from "../transaction/executor.js";
import { asQueryError } from "./database-errors.js";
import type { SelectDialect } from "./dialect.js";
import { type GivenTable, parseTables } from "./given-tables.js";
import { parseQuery } from "./parse-query.js";
import { compileStatement } from "./query.js";
import { QueryError } from "./query-error.js";
import { recordsOf } from "./result.js";
import type { Query } from "./syntax.js";

const KEYS = ["sql", "params", "tables"];

export interface SelectInput {
  text: string;
  query: Query;
  params: unknown[];
  givenTables: GivenTable[];
  isRepeated: boolean;
}

const MAX_KEPT_TEXT_LENGTH = 2000;
/** A loop sends one text many times. Its tree says nothing of any caller or schema. */
const parsedByDialect = new WeakMap<SelectDialect, BoundedMap<string, Query>>();

const placed = (error: unknown, text: string) => (error instanceof QueryError ? error.asError(text) : error);

export async function parseSelect(input: unknown, dialect: SelectDialect): Promise<SelectInput> {
  const given = typeof input === "string" ? { sql: input } : (asRecord(input) ?? {});
  for (const key of Object.keys(given).filter((each) => !KEYS.includes(each)))
    throw fieldError("unknown_field", `select has no input ${quote(key)}.${suggestFrom(key, KEYS, "It takes")}`, key);
  const [text, params] = [given.sql, asList(given.params ?? [])];
  if (typeof text !== "string")
    throw fieldError(
      "invalid_input",
      `select takes a query's text, or { sql = "…", params = { … } }, got ${describeValue(input)}.`,
      "sql",
    );
  if (!params)
    throw fieldError(
      "invalid_input",
      "`params` is a list with no gaps: $1 is its first item. Write `null` for a NULL.",
      "params",
    );
  const givenTables = parseTables(given.tables);
  const parsed = memo(parsedByDialect, dialect, () => new BoundedMap<string, Query>(200));
  const known = parsed.get(text);
  if (known) return { text, params, givenTables, query: known, isRepeated: true };
  const query = await parseQuery(text, dialect).catch((error: unknown) => Promise.reject(placed(error, text)));
  if (text.length <= MAX_KEPT_TEXT_LENGTH) parsed.set(text, query);
  return { text, params, givenTables, query, isRepeated: false };
}

/** One query of one caller. `tables` are the resources that they may read. */
export class SelectRunner {
  constructor(
    private readonly executor: StatementExecutor,
    private readonly dialect: SelectDialect,
    private readonly source: string,
    private readonly tables: ReadonlyMap<string, Resource>,
    private readonly input: SelectInput,
  ) {}

  async all(): Promise<Fields[]> {
    const { executor } = this;
    const { statement, records, fail } = this.prepare(executor.maxRows + 1, false);
    const rows = await executor.query(statement).catch(fail);
    if (rows.length > executor.maxRows)
      throw tooManyRows(executor.maxRows, "Add `where` or `limit`, aggregate, or walk the rows with each().");
    return records(rows);
  }

  async firstPage(): Promise<Page> {
    const { executor } = this;
    const size = pageSizeFor(executor);
    const { statement, records, fail } = this.prepare(size, true);
    const walk = await executor.walk(statement, size).catch(fail);
    return new Position(walk, async (rows) => records(rows), fail).page(executor);
  }

  private prepare(rows: number, isWalked: boolean) {
    const { executor, source, tables } = this;
    const { access, context } = executor;
    const { text, query, params, givenTables, isRepeated } = this.input;
    const bytes = context.limits.memoryMb * 2 ** 20;
    try {
      const compiled = compileStatement(query, {
        source,
        dialect: this.dialect,
        access,
        tables,
        params,
        givenTables,
        maxBytes: bytes,
        maxRows: isWalked ? undefined : rows,
      });
      const isKeyLookup = isRepeated && compiled.isFoundByKey && givenTables.length === 0;
      const plan = this.dialect.planResult(compiled, { rows, bytes, isWalked, isKeyLookup });
      const statement = new ScriptQuery(plan.statement);
      const fail = (error: unknown): never => {
        // An error could also reveal a row that only an unapproved write makes visible.
        executor.guard.statement(statement);
        throw placed(asQueryError(error, this.dialect, statement, compiled.columnNames), text);
      };
      const records = (fetched: Row[]) => recordsOf(plan, fetched, (sentence) => context.warn(sentence));
      return { statement, fail, records };
    } catch (error) {
      throw placed(error, text);
    }
  }
}
