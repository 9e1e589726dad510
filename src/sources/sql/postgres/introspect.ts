import { isDeepStrictEqual } from "node:util";
import type { Database } from "../../../database/database.js";
import { quoteName, raw, sql } from "../../../database/sql.js";
import type { Column, ColumnType, KeyAction, Table, ValueType } from "../schema/tables.js";

const BUILT_IN: Record<string, ColumnType> = {
  int2: "integer",
  int4: "integer",
  int8: "integer",
  float4: "float",
  float8: "float",
  numeric: "decimal",
  bool: "boolean",
  uuid: "uuid",
  date: "date",
  timestamp: "instant",
  timestamptz: "instant",
  bytea: "blob",
  json: "json",
  jsonb: "json",
  time: "other",
  timetz: "other",
  interval: "other",
  inet: "other",
  cidr: "other",
  macaddr: "other",
  money: "other",
};

const KEY_ACTIONS: Record<string, KeyAction> = { c: "cascade", n: "clear", d: "clear" };

interface Catalog {
  tables:
    | {
        id: string;
        schema: string;
        name: string;
        kind: string;
        visible: boolean;
        comment: string | null;
        triggered: boolean;
        guarded: boolean;
        inherited: boolean;
        /** The relations that a view reads, with 0 for a function that is not built in. */
        reads: string[] | null;
      }[]
    | null;
  columns:
    | {
        owner: string;
        name: string;
        type: string;
        modifier: number;
        required: boolean;
        defaulted: boolean;
        fallback: string | null;
        generated: boolean;
        comment: string | null;
      }[]
    | null;
  types: { id: string; schema: string; name: string; base: string; element: string | null; labels: string[] | null }[];
  constraints:
    | {
        owner: string;
        name: string;
        kind: string;
        columns: string[] | null;
        target: string;
        targets: string[] | null;
        deleted: string;
        updated: string;
      }[]
    | null;
}

// A foreign key from or to one partition counts for the whole table, whose columns may be numbered otherwise.
const rootOf = (table: string) => raw(`coalesce(pg_partition_root(${table})::oid, ${table})`);
const namesOf = (table: string, numbers: string) =>
  raw(`(SELECT json_agg(attname ORDER BY place) FROM unnest(${numbers}) WITH ORDINALITY AS k(number, place)
    JOIN pg_attribute ON attrelid = ${table} AND attnum = number)`);

// One statement, so that all its parts see the same schema.
const CATALOG = sql`
  WITH triggered AS (
    SELECT ${rootOf("tgrelid")} AS id FROM pg_trigger WHERE NOT tgisinternal
    UNION SELECT ev_class FROM pg_rewrite WHERE ev_type <> '1'
  ), tables AS (
    SELECT c.oid AS id, n.nspname AS schema, c.relname AS name, c.relkind AS kind, pg_table_is_visible(c.oid) AS visible,
           obj_description(c.oid, 'pg_class') AS comment, row_security_active(c.oid) AS guarded,
           c.oid IN (SELECT id FROM triggered) AS triggered,
           c.relkind = 'r' AND c.oid IN (SELECT inhparent FROM pg_inherits UNION SELECT inhrelid FROM pg_inherits) AS inherited,
           (SELECT json_agg(DISTINCT CASE WHEN refclassid = 'pg_class'::regclass THEN ${rootOf("refobjid")} ELSE 0::oid END)
            FROM pg_rewrite r JOIN pg_depend ON classid = 'pg_rewrite'::regclass AND objid = r.oid
            WHERE c.relkind = 'v' AND ev_class = c.oid AND refobjid <> c.oid
              AND refclassid IN ('pg_class'::regclass, 'pg_proc'::regclass, 'pg_operator'::regclass)) AS reads
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT c.relispartition
      AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'
      AND has_schema_privilege(n.oid, 'USAGE') AND has_any_column_privilege(c.oid, 'SELECT')
  ), columns AS (
    SELECT attrelid AS owner, attnum AS number, attname AS name, atttypid AS type, atttypmod AS modifier,
           attnotnull AS required, atthasdef OR attidentity <> '' AS defaulted,
           CASE WHEN attidentity <> '' THEN format('nextval(%L)', pg_get_serial_sequence(attrelid::regclass::text, attname))
             ELSE (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = attrelid AND adnum = attnum) END AS fallback,
           attgenerated <> '' OR attidentity = 'a' AS generated, col_description(attrelid, attnum) AS comment
    FROM pg_attribute WHERE attrelid IN (SELECT id FROM tables) AND attnum > 0 AND NOT attisdropped
      AND has_column_privilege(attrelid, attnum, 'SELECT')
  ), types AS (
    SELECT t.oid AS id, n.nspname AS schema, typname AS name, typbasetype AS base,
           CASE WHEN typcategory = 'A' THEN typelem END AS element,
           (SELECT json_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid) AS labels
    FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace
  ), constraints AS (
    SELECT ${rootOf("conrelid")} AS owner, conname AS name, contype::text AS kind, ${namesOf("conrelid", "conkey")} AS columns,
           ${rootOf("confrelid")} AS target, ${namesOf("confrelid", "confkey")} AS targets,
           confdeltype::text AS deleted, confupdtype::text AS updated
    FROM pg_constraint WHERE conparentid = 0 AND (contype = 'f' OR conrelid IN (SELECT id FROM tables))
    UNION ALL
    SELECT indrelid, relname, 'i', ${namesOf("indrelid", "string_to_array(indkey::text, ' ')::int2[]")}, 0, NULL, '', ''
    FROM pg_index JOIN pg_class ON oid = indexrelid WHERE indisunique AND indrelid IN (SELECT id FROM tables)
  )
  SELECT json_build_object(
    'tables', (SELECT json_agg(tables ORDER BY schema, name) FROM tables),
    'columns', (SELECT json_agg(columns ORDER BY number) FROM columns),
    'types', (SELECT json_agg(types) FROM types),
    'constraints', (SELECT json_agg(constraints ORDER BY name) FROM constraints))::text AS catalog`;

function typeReader(types: Catalog["types"]): (id: string) => ValueType {
  const byId = new Map(types.map((type) => [type.id, type]));
  const read = (id: string): ValueType => {
    const type = byId.get(id);
    if (!type) return { type: "text" };
    if (type.base !== "0") return read(type.base);
    const isBuiltIn = type.schema === "pg_catalog";
    const native = isBuiltIn ? quoteName(type.name) : quoteName(type.schema, type.name);
    if (type.labels) return { type: "enum", native, values: type.labels, enumName: type.name };
    if (type.element) return { type: "array", native, element: read(type.element) };
    return { type: (isBuiltIn && BUILT_IN[type.name]) || "text", native, caseless: type.name === "citext" };
  };
  return read;
}

const systemColumn = (name: string, native: string): Column => ({
  name,
  type: "other",
  native,
  nullable: false,
  hasDefault: true,
  generated: true,
});

const [CTID, TABLE_OID] = [systemColumn("ctid", "tid"), systemColumn("tableoid", "oid")];

type Entry = NonNullable<Catalog["tables"]>[number];

/** Follows a view down to its tables. A function, a policy, another server or a table's heirs could show any. */
function sourcesOf(id: string, entries: Map<string, Entry>): string[] | undefined {
  const sources: string[] = [];
  const reached = new Set([id]);
  for (const each of reached) {
    const entry = entries.get(each);
    if (!entry || entry.guarded || entry.inherited || entry.kind === "f") return undefined;
    if (entry.kind !== "v") sources.push(quoteName(entry.schema, entry.name));
    for (const next of entry.reads ?? []) reached.add(next);
  }
  return sources;
}

export async function introspectPostgres(database: Database): Promise<Table[]> {
  const catalog = JSON.parse(String((await database.query(CATALOG))[0]?.[0])) as Catalog;
  const typeOf = typeReader(catalog.types);
  const tables = new Map<string, Table>();
  const entries = new Map(catalog.tables?.map((entry) => [entry.id, entry]));
  for (const { id, schema, name, kind, visible, comment, triggered, guarded } of entries.values()) {
    tables.set(id, {
      name,
      schema,
      sqlName: quoteName(schema, name),
      needsSchema: !visible,
      isView: kind === "v" || kind === "m",
      sources: sourcesOf(id, entries),
      hasTriggers: triggered,
      hasPolicies: guarded,
      description: comment ?? undefined,
      columns: [],
      key: [],
      // A `ctid` repeats from one partition to the next.
      identity: [CTID, TABLE_OID],
      foreignKeys: [],
      constraints: new Map(),
    });
  }
  for (const column of catalog.columns ?? []) {
    const type = typeOf(column.type);
    const hasLength = column.modifier > 4 && /^"(varchar|bpchar)"$/.test(type.native ?? "");
    tables.get(column.owner)?.columns.push({
      ...type,
      name: column.name,
      nullable: !column.required,
      hasDefault: column.defaulted,
      defaultSql: column.fallback ?? undefined,
      generated: column.generated,
      maxLength: hasLength ? column.modifier - 4 : undefined,
      description: column.comment ?? undefined,
    });
  }
  const has = (table: Table, names: string[]) =>
    names.every((name) => table.columns.some((each) => each.name === name));
  for (const constraint of catalog.constraints ?? []) {
    const [table, target] = [tables.get(constraint.owner), tables.get(constraint.target)];
    const [columns, references] = [constraint.columns ?? [], constraint.targets ?? []];
    table?.constraints.set(constraint.name, columns);
    if (!table || !has(table, columns)) continue;
    if (constraint.kind === "p") {
      table.key = columns;
      table.identity = table.columns.filter((each) => columns.includes(each.name));
      // A key is not unique across a table's heirs.
      if (entries.get(constraint.owner)?.inherited) table.identity.push(TABLE_OID);
    }
    if (constraint.kind !== "f" || !target || !has(target, references)) continue;
    const [onDelete = "refuse", onUpdate = "refuse"] = [
      KEY_ACTIONS[constraint.deleted],
      KEY_ACTIONS[constraint.updated],
    ];
    const foreignKey = { columns, table: target.sqlName, references, onDelete, onUpdate };
    if (!table.foreignKeys.some((each) => isDeepStrictEqual(each, foreignKey))) table.foreignKeys.push(foreignKey);
  }
  return [...tables.values()];
}
