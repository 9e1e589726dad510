// Reads the server's catalog.

import { ConfigError } from "../../base/errors.js";
import { memo } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import { DatabaseError } from "../../database/database.js";
import { identifier, join, raw, type Sql, sql } from "../../database/sql.js";
import type { MysqlDatabase } from "./driver.js";
import { readTableDefinition, type TableDefinition } from "./table-definition.js";

type Texts<Names extends string> = Record<Names, string | null>;

const COLUMN_FACTS = [
  "COLUMN_NAME",
  "DATA_TYPE",
  "COLUMN_TYPE",
  "IS_NULLABLE",
  "EXTRA",
  "GENERATION_EXPRESSION",
  "COLLATION_NAME",
  "CHARACTER_MAXIMUM_LENGTH",
  "PRIVILEGES",
  "COLUMN_COMMENT",
] as const;
const INDEX_FACTS = ["INDEX_NAME", "NON_UNIQUE", "COLUMN_NAME", "INDEX_TYPE"] as const;

export type CatalogColumn = Texts<(typeof COLUMN_FACTS)[number]>;

export interface CatalogTable {
  schema: string;
  name: string;
  isView: boolean;
  engine: string | null;
  comment: string | null;
  columns: CatalogColumn[];
  /** A row for each part of each index, in order. */
  indexParts: Texts<(typeof INDEX_FACTS)[number]>[];
  /** Also true if the account could not see them. */
  hasTriggers: boolean;
  /** Absent if the account may not see it. */
  definition?: TableDefinition;
  viewText?: string;
}

export interface Catalog {
  tables: CatalogTable[];
  /** Whether the account has a privilege on all tables of the source's databases, and so sees them all. */
  seesAllTables: boolean;
  seesAllTriggers: boolean;
  /** The server's own time zone, where that is not UTC. */
  zone?: string;
}

const GRANTEE =
  raw(`CONCAT('''', SUBSTRING(CURRENT_USER(), 1, CHAR_LENGTH(CURRENT_USER()) - LOCATE('@', REVERSE(CURRENT_USER()))),
  '''@''', SUBSTRING_INDEX(CURRENT_USER(), '@', -1), '''')`);
const ZONE = raw(`SELECT IF(@@global.time_zone = 'SYSTEM', @@system_time_zone, @@global.time_zone)`);
const UTC = /^(UTC|GMT|Etc\/(UTC|GMT)|[+-]00:00|)$/i;

class CatalogReader {
  constructor(private readonly database: MysqlDatabase) {}

  async texts(query: Sql): Promise<(string | null)[][]> {
    return (await this.database.query(query)).map((row) => row.map((value) => (value === null ? null : String(value))));
  }

  /** The rows of one of the catalog's views, by the name of the table that each is about. */
  async byTable<Name extends string>(view: string, schema: string, facts: readonly Name[], order = "1") {
    const [owner, table] =
      view === "TRIGGERS" ? ["EVENT_OBJECT_SCHEMA", "EVENT_OBJECT_TABLE"] : ["TABLE_SCHEMA", "TABLE_NAME"];
    const rows = await this.texts(
      sql`SELECT ${raw([table, ...facts].join())} FROM ${raw(`information_schema.${view} WHERE ${owner}`)} = ${schema} ORDER BY ${raw(order)}`,
    );
    const groups = new Map<string, Texts<Name>[]>();
    for (const [name, ...values] of rows) {
      const record = Object.fromEntries(facts.map((fact, index) => [fact, values[index]]));
      memo(groups, name ?? "", () => []).push(record as Texts<Name>);
    }
    return groups;
  }

  /** What the account itself holds on every table of a database. The catalog does not list what its roles hold. */
  async privilegesOn(schema: string): Promise<(string | null)[]> {
    const rows =
      await this.texts(sql`SELECT PRIVILEGE_TYPE FROM information_schema.USER_PRIVILEGES WHERE GRANTEE = ${GRANTEE}
      UNION SELECT PRIVILEGE_TYPE FROM information_schema.SCHEMA_PRIVILEGES WHERE GRANTEE = ${GRANTEE} AND ${schema} LIKE TABLE_SCHEMA`);
    return rows.flat();
  }

  async tablesIn(schema: string, seesTriggers: boolean): Promise<CatalogTable[]> {
    const tables = await this.byTable("TABLES", schema, ["TABLE_TYPE", "ENGINE", "TABLE_COMMENT"]);
    const columns = await this.byTable("COLUMNS", schema, COLUMN_FACTS, "ORDINAL_POSITION");
    const indexes = await this.byTable("STATISTICS", schema, INDEX_FACTS, "INDEX_NAME, SEQ_IN_INDEX");
    const triggers = await this.byTable("TRIGGERS", schema, ["TRIGGER_NAME"]);
    const views = await this.byTable("VIEWS", schema, ["VIEW_DEFINITION"]);
    const found: CatalogTable[] = [];
    for (const [name, [{ TABLE_TYPE: kind, ENGINE: engine = null, TABLE_COMMENT: comment = null } = {}]] of tables) {
      if (kind === "SEQUENCE") continue;
      const isView = !!kind?.endsWith("VIEW");
      found.push({
        schema,
        name,
        isView,
        engine,
        comment: isView ? null : comment,
        columns: columns.get(name) ?? [],
        indexParts: indexes.get(name) ?? [],
        hasTriggers: !isView && (triggers.has(name) || !seesTriggers),
        definition: isView ? undefined : await this.definitionOf(schema, name),
        viewText: views.get(name)?.[0]?.VIEW_DEFINITION || undefined,
      });
    }
    return found;
  }

  /** These databases, and those with a foreign key that leads into them. */
  async withReferrers(schemas: string[]): Promise<string[]> {
    const links = await this.texts(
      raw(`SELECT DISTINCT REFERENCED_TABLE_SCHEMA, TABLE_SCHEMA
      FROM information_schema.KEY_COLUMN_USAGE WHERE REFERENCED_TABLE_SCHEMA <> TABLE_SCHEMA`),
    );
    const reached = new Set(schemas);
    for (const schema of reached)
      for (const [parent, child] of links) if (parent === schema && child) reached.add(child);
    return [...reached];
  }

  private async definitionOf(schema: string, name: string): Promise<TableDefinition | undefined> {
    try {
      const [[, text] = []] = await this.texts(sql`SHOW CREATE TABLE ${identifier(schema, name)}`);
      return readTableDefinition(text ?? "");
    } catch (error) {
      if (error instanceof DatabaseError && error.kind !== "unavailable") return undefined;
      throw error;
    }
  }
}

export async function readCatalog(database: MysqlDatabase, schemas: string[]): Promise<Catalog> {
  const reader = new CatalogReader(database);
  const known = await reader.texts(
    sql`SELECT SCHEMA_NAME FROM information_schema.SCHEMATA WHERE SCHEMA_NAME IN (${join([database.name, ...schemas])})`,
  );
  for (const schema of schemas.filter((each) => !known.flat().includes(each)))
    throw new ConfigError(`schemas: the server has no database ${quote(schema)} that this account may use.`);
  const [[zone] = []] = await reader.texts(ZONE);
  const catalog: Catalog = { tables: [], seesAllTables: true, seesAllTriggers: true };
  for (const schema of database.options.mode === "write" ? await reader.withReferrers(schemas) : schemas) {
    const privileges = await reader.privilegesOn(schema);
    // MySQL lists a table's triggers only to an account that could drop them.
    const seesTriggers = database.server.isMariadb || privileges.includes("TRIGGER");
    catalog.seesAllTables &&= privileges.includes("SELECT");
    catalog.seesAllTriggers &&= seesTriggers;
    catalog.tables.push(...(await reader.tablesIn(schema, seesTriggers)));
  }
  return { ...catalog, zone: UTC.test(zone ?? "") ? undefined : (zone ?? undefined) };
}
