import { fieldError } from "../../../base/errors.js";
import { asList, asRecord, describeValue, type Fields } from "../../../base/json.js";
import { BoundedMap } from "../../../base/memo.js";
import { quote, suggestFrom } from "../../../base/suggest.js";
import type { Page } from "../../../catalog/callable.js";
import { Position, pageSizeFor } from "../read/each.js";
import { tooManyRows } from "../read/fetch.js";
import type { Dialect } from "../schema/dialect.js";
import type { Resource } from "../schema/model.js";
import type { StatementExecutor } from "../session/channel.js";
import { asQueryError } from "./faults.js";
import type { SelectDialect } from "./flavor.js";
import { postgresSelectDialect } from "./postgres-flavor.js";
import { compileStatement } from "./query.js";
import { parseQuery } from "./read-query.js";
import { QueryError } from "./refusal.js";
import { resultOf } from "./result.js";
import { sqliteSelectDialect } from "./sqlite-flavor.js";
import type { Query } from "./syntax.js";

const KEYS = ["sql", "params"];

export interface SelectInput {
  text: string;
  query: Query;
  params: unknown[];
  isRepeated: boolean;
}

const MAX_KEPT_TEXT_LENGTH = 2000;
/** A loop sends one text many times. Its tree says nothing of any caller or schema. */
const parsed = new BoundedMap<string, Query>(200);

export const selectDialectOf = ({ name }: Dialect): SelectDialect =>
  name === "SQLite" ? sqliteSelectDialect : postgresSelectDialect;

const placed = (error: unknown, text: string) => (error instanceof QueryError ? error.asError(text) : error);

export async function parseSelect(input: unknown): Promise<SelectInput> {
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
  const known = parsed.get(text);
  if (known) return { text, params, query: known, isRepeated: true };
  const query = await parseQuery(text).catch((error: unknown) => Promise.reject(placed(error, text)));
  if (text.length <= MAX_KEPT_TEXT_LENGTH) parsed.set(text, query);
  return { text, params, query, isRepeated: false };
}

/** One query of one caller. `tables` are the resources that they may read. */
export class SelectRunner {
  constructor(
    private readonly executor: StatementExecutor,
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
    const { text, query, params, isRepeated } = this.input;
    const bytes = context.limits.memoryMb * 2 ** 20;
    try {
      const compiled = compileStatement(query, {
        source,
        dialect: selectDialectOf(access.dialect),
        access,
        tables,
        params,
        maxBytes: bytes,
      });
      const isKeyLookup = isRepeated && compiled.isFoundByKey;
      const result = resultOf(access.dialect, compiled, { rows, bytes, isWalked, isKeyLookup });
      const fail = (error: unknown): never => {
        // Even its failing could tell of what only an unapproved write shows.
        executor.guard.statement(result.statement);
        throw placed(asQueryError(error, result.statement, compiled.columnNames), text);
      };
      return { ...result, fail };
    } catch (error) {
      throw placed(error, text);
    }
  }
}
