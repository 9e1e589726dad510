import { fieldError } from "../../../base/errors.js";
import { asList, asRecord, type Fields, show } from "../../../base/json.js";
import { Recent } from "../../../base/memo.js";
import { offer, quote } from "../../../base/suggest.js";
import type { Page } from "../../../catalog/callable.js";
import { Position, pageSizeFor } from "../read/each.js";
import { tooManyRows } from "../read/fetch.js";
import type { Dialect } from "../schema/dialect.js";
import type { Resource } from "../schema/model.js";
import type { Channel } from "../session/channel.js";
import { asRefusal } from "./faults.js";
import type { Flavor } from "./flavor.js";
import { postgresFlavor } from "./postgres-flavor.js";
import { compileStatement } from "./query.js";
import { parseQuery } from "./read-query.js";
import { Refusal } from "./refusal.js";
import { resultOf } from "./result.js";
import { sqliteFlavor } from "./sqlite-flavor.js";
import type { Query } from "./syntax.js";

const KEYS = ["sql", "params"];

export interface SelectInput {
  text: string;
  query: Query;
  params: unknown[];
  isRepeated: boolean;
}

const LONGEST_KEPT_TEXT = 2000;
/** A loop sends one text many times. Its tree says nothing of any caller or schema. */
const parsed = new Recent<string, Query>(200);

export const flavorOf = ({ name }: Dialect): Flavor => (name === "SQLite" ? sqliteFlavor : postgresFlavor);

const placed = (error: unknown, text: string) => (error instanceof Refusal ? error.asError(text) : error);

export async function parseSelect(input: unknown): Promise<SelectInput> {
  const given = typeof input === "string" ? { sql: input } : (asRecord(input) ?? {});
  for (const key of Object.keys(given).filter((each) => !KEYS.includes(each)))
    throw fieldError("unknown_field", `select has no input ${quote(key)}.${offer(key, KEYS, "It takes")}`, key);
  const [text, params] = [given.sql, asList(given.params ?? [])];
  if (typeof text !== "string")
    throw fieldError(
      "invalid_input",
      `select takes a query's text, or { sql = "…", params = { … } }, got ${show(input)}.`,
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
  if (text.length <= LONGEST_KEPT_TEXT) parsed.set(text, query);
  return { text, params, query, isRepeated: false };
}

/** One query of one caller. `tables` are the resources that they may read. */
export class Selecting {
  constructor(
    private readonly channel: Channel,
    private readonly source: string,
    private readonly tables: ReadonlyMap<string, Resource>,
    private readonly input: SelectInput,
  ) {}

  async all(): Promise<Fields[]> {
    const { channel } = this;
    const { statement, records, fail } = this.prepare(channel.mostRows + 1, false);
    const rows = await channel.query(statement).catch(fail);
    if (rows.length > channel.mostRows)
      throw tooManyRows(channel.mostRows, "Add `where` or `limit`, aggregate, or walk the rows with each().");
    return records(rows);
  }

  async firstPage(): Promise<Page> {
    const { channel } = this;
    const size = pageSizeFor(channel);
    const { statement, records, fail } = this.prepare(size, true);
    const walk = await channel.walk(statement, size).catch(fail);
    return new Position(walk, async (rows) => records(rows), fail).page(channel);
  }

  private prepare(rows: number, isWalked: boolean) {
    const { channel, source, tables } = this;
    const { access, context } = channel;
    const { text, query, params, isRepeated } = this.input;
    const bytes = context.limits.memoryMb * 2 ** 20;
    try {
      const compiled = compileStatement(query, {
        source,
        flavor: flavorOf(access.dialect),
        access,
        tables,
        params,
        mostBytes: bytes,
      });
      const isRoutine = isRepeated && compiled.isFoundByKey;
      const result = resultOf(access.dialect, compiled, { rows, bytes, isWalked, isRoutine });
      const fail = (error: unknown): never => {
        // Even its failing could tell of what only an unapproved write shows.
        channel.guard.statement(result.statement);
        throw placed(asRefusal(error, result.statement, compiled.columnNames), text);
      };
      return { ...result, fail };
    } catch (error) {
      throw placed(error, text);
    }
  }
}
