// The one query that reads PostgreSQL's system catalogs, and the types of its result.

import type { Database } from "../../database/database.js";
import { raw, type Sql, sql } from "../../database/sql.js";
import type { CatalogRoutines } from "./routines.js";
import { ROUTINES } from "./routines.js";
import type { ColumnInputs } from "./view-columns.js";
import { readViewColumns } from "./view-columns.js";

export interface CatalogTable {
  id: string;
  schema: string;
  name: string;
  kind: string;
  visible: boolean;
  readable: boolean;
  comment: string | null;
  triggered: boolean;
  /** A default, check, domain or index calls a function or operator that is not built in or from an extension. */
  calls_user_functions: boolean;
  rls_enabled: boolean;
  /** Row level security applies to the role of the connection. */
  rls_applies: boolean;
  /** Some policy lets the role see rows. */
  admitted: boolean;
  /** A view with `security_invoker`. */
  invoker: boolean;
  populated: boolean;
  inherited: boolean;
  /** The numbers of its generated columns that are computed as they are read. */
  virtual_columns: number[];
  /** The relations that a view reads, with 0 for a function that is not built in. */
  reads: string[] | null;
}

export interface CatalogType {
  id: string;
  schema: string;
  name: string;
  base: string;
  category: string;
  delimiter: string;
  element: string | null;
  subtype: string | null;
  labels: string[] | null;
  /** The schema of its default btree operator class. */
  ordered: string | null;
}

export interface Catalog {
  tables: CatalogTable[] | null;
  columns:
    | {
        owner: string;
        name: string;
        type: string;
        modifier: number;
        required: boolean;
        number: number;
        fallback: string | null;

        generated: boolean;
        indexed: boolean;
        collation: string | null;
        loose: boolean | null;
        comment: string | null;
      }[]
    | null;
  types: CatalogType[];
  /** Also unique indexes: `i` for one on whole columns and all rows, and `j` for the others. */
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
        /** A foreign key whose last columns match by overlap. */
        period: boolean;
        enforced: boolean;
      }[]
    | null;
  role: string;
  zone: string | null;
  icu: boolean;
  routines: CatalogRoutines;
  viewColumns: Map<string, ColumnInputs[]>;
}

// A foreign key from or to a partition counts for the partitioned table, whose column numbers may differ.
const rootOf = (table: string) => raw(`coalesce(pg_partition_root(${table})::oid, ${table})`);
const namesOf = (table: string, numbers: string) =>
  raw(`(SELECT json_agg(attname ORDER BY place) FROM unnest(${numbers}) WITH ORDINALITY AS k(number, place)
    JOIN pg_attribute ON attrelid = ${table} AND attnum = number)`);

/**
 * `roles` is a condition on `pg_roles` for the roles that statements may run as. It is one statement, so that all its
 * parts see the same schema.
 */
const catalogFor = (roles: Sql) => sql`
  WITH roles AS MATERIALIZED (SELECT oid AS role FROM pg_roles WHERE ${roles}), triggered AS (
    SELECT ${rootOf("tgrelid")} AS id FROM pg_trigger WHERE NOT tgisinternal
    UNION SELECT ev_class FROM pg_rewrite WHERE ev_type <> '1'
), callers AS MATERIALIZED (
  SELECT classid, objid FROM pg_depend d WHERE refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass) AND NOT EXISTS (
    SELECT FROM pg_depend e WHERE e.classid = d.refclassid AND e.objid = d.refobjid AND e.deptype = 'e')
), calls_user_functions AS (
  SELECT adrelid AS id FROM pg_attrdef WHERE (tableoid, oid) IN (SELECT * FROM callers)
  UNION SELECT conrelid FROM pg_constraint WHERE conrelid <> 0 AND (tableoid, oid) IN (SELECT * FROM callers)
  UNION SELECT indrelid FROM pg_index WHERE ('pg_class'::regclass::oid, indexrelid) IN (SELECT * FROM callers)
  UNION SELECT attrelid FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    WHERE attnum > 0 AND (typtype IN ('d', 'c') OR typelem IN (SELECT oid FROM pg_type WHERE typtype IN ('d', 'c'))) AND (
      EXISTS (SELECT FROM pg_constraint WHERE contypid <> 0 AND (tableoid, oid) IN (SELECT * FROM callers))
      OR EXISTS (SELECT FROM pg_type WHERE typtype = 'd' AND (tableoid, oid) IN (SELECT * FROM callers)))
), tables AS (
    SELECT c.oid AS id, n.nspname AS schema, c.relname AS name, c.relkind AS kind, pg_table_is_visible(c.oid) AS visible,
           EXISTS (SELECT FROM roles WHERE has_schema_privilege(role, n.oid, 'USAGE') AND has_any_column_privilege(role, c.oid, 'SELECT')) AS readable,
           obj_description(c.oid, 'pg_class') AS comment, c.relrowsecurity AS rls_enabled, row_security_active(c.oid) AS rls_applies,
           EXISTS (SELECT FROM pg_policy, unnest(polroles) AS admitted, roles WHERE polrelid = c.oid AND polpermissive AND polcmd IN ('r', '*')
             AND CASE WHEN admitted = 0 THEN true ELSE pg_has_role(role, admitted, 'USAGE') END) AS admitted,
           coalesce((SELECT option_value::boolean FROM pg_options_to_table(c.reloptions) WHERE option_name = 'security_invoker'), false) AS invoker,
           c.relispopulated AS populated, c.oid IN (SELECT id FROM triggered) AS triggered,
    c.relkind = 'f' OR c.oid IN (SELECT ${rootOf("id")} FROM calls_user_functions) AS calls_user_functions,
           c.relkind = 'r' AND c.oid IN (SELECT inhparent FROM pg_inherits UNION SELECT inhrelid FROM pg_inherits) AS inherited,
           (SELECT json_agg(DISTINCT CASE WHEN refclassid = 'pg_class'::regclass THEN ${rootOf("refobjid")} ELSE 0::oid END)
            FROM pg_rewrite r JOIN pg_depend ON classid = 'pg_rewrite'::regclass AND objid = r.oid
            WHERE c.relkind IN ('v', 'm') AND ev_class = c.oid AND refobjid <> c.oid
              AND refclassid IN ('pg_class'::regclass, 'pg_proc'::regclass, 'pg_operator'::regclass)) AS reads, ARRAY(SELECT attnum FROM pg_attribute WHERE attrelid = c.oid AND attgenerated = 'v') AS virtual_columns
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT c.relispartition AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'
  ), columns AS (
    SELECT attrelid AS owner, attnum AS number, attname AS name, atttypid AS type, atttypmod AS modifier,
           typnotnull OR (attnotnull AND NOT EXISTS (SELECT FROM pg_constraint
             WHERE conrelid = attrelid AND contype = 'n' AND NOT convalidated AND attnum = ANY(conkey))) AS required,
           attgenerated <> '' OR attidentity = 'a' AS generated,
           CASE WHEN attidentity <> '' THEN (SELECT format('nextval(%L)', objid::regclass) FROM pg_depend
               WHERE classid = 'pg_class'::regclass AND refclassid = classid AND refobjid = attrelid AND refobjsubid = attnum AND deptype = 'i' LIMIT 1)
             WHEN atthasdef THEN (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = attrelid AND adnum = attnum)
             ELSE pg_get_expr(typdefaultbin, 0) END AS fallback,
           
           EXISTS (SELECT FROM pg_index WHERE indrelid = attrelid AND indkey[0] = attnum AND indpred IS NULL AND indisvalid) AS indexed,
           CASE WHEN collname <> 'default' THEN format('%s.%I', collnamespace::regnamespace, collname) END AS collation,
           NOT collisdeterministic AS loose, col_description(attrelid, attnum) AS comment
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_collation o ON o.oid = attcollation
    WHERE attrelid IN (SELECT id FROM tables WHERE readable) AND attnum > 0 AND NOT attisdropped
      AND EXISTS (SELECT FROM roles WHERE has_column_privilege(role, attrelid, attnum, 'SELECT'))
  ), orders AS (
    SELECT opcintype AS type, min(nspname::text) AS schema
    FROM pg_opclass JOIN pg_am m ON m.oid = opcmethod JOIN pg_namespace n ON n.oid = opcnamespace
    WHERE amname = 'btree' AND opcdefault GROUP BY 1
  ), types AS (
    SELECT t.oid AS id, n.nspname AS schema, typname AS name, typbasetype AS base, typcategory AS category, typdelim AS delimiter,
           CASE WHEN typcategory = 'A' AND typname !~ '^(int2|oid)vector$' THEN typelem END AS element,
           CASE WHEN typcategory = 'R' THEN (SELECT rngsubtype FROM pg_range r WHERE t.oid::text IN (rngtypid::text, to_json(r) ->> 'rngmultitypid')) END AS subtype,
           CASE WHEN typtype = 'e' THEN (SELECT json_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid) END AS labels,
           CASE WHEN typcategory NOT IN ('A', 'C') THEN (SELECT schema FROM orders WHERE type = t.oid
             OR type IN (SELECT casttarget FROM pg_cast WHERE castsource = t.oid AND castmethod = 'b' AND castcontext = 'i')
             ORDER BY type <> t.oid LIMIT 1) END AS ordered
    FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace
  ), constraints AS (
    SELECT ${rootOf("conrelid")} AS owner, conname AS name, contype::text AS kind, ${namesOf("conrelid", "conkey")} AS columns,
           ${rootOf("confrelid")} AS target, ${namesOf("confrelid", "confkey")} AS targets,
           confdeltype::text AS deleted, confupdtype::text AS updated,
         -- Servers before version 18 lack these two columns.
         to_jsonb(c) @> '{"conperiod": true}' AS period, NOT to_jsonb(c) @> '{"conenforced": false}' AS enforced
  FROM pg_constraint c WHERE conparentid = 0 AND (contype = 'f' OR conrelid IN (SELECT id FROM tables))
    UNION ALL
    SELECT indrelid, relname, CASE WHEN indpred IS NULL AND indexprs IS NULL AND indisvalid AND NOT indisexclusion THEN 'i' ELSE 'j' END,
           ${namesOf("indrelid", "(string_to_array(indkey::text, ' ')::int2[])[:indnkeyatts]")}, 0, NULL, '', '', false, true
    FROM pg_index JOIN pg_class ON oid = indexrelid WHERE indisunique AND indrelid IN (SELECT id FROM tables)
  )
  SELECT json_build_object(
    'tables', (SELECT json_agg(tables ORDER BY schema, name) FROM tables),
    'columns', (SELECT json_agg(columns ORDER BY number) FROM columns),
    'types', (SELECT json_agg(types) FROM types),
    'constraints', (SELECT json_agg(constraints ORDER BY name) FROM constraints),
    'role', current_user,
    'zone', CASE WHEN extract(timezone FROM now()) <> 0 OR extract(timezone FROM now() + interval '6 months') <> 0 THEN current_setting('timezone') END,
    'icu', getdatabaseencoding() = 'UTF8' AND EXISTS (SELECT FROM pg_collation WHERE collname = 'und-x-icu'))::text AS catalog`;

export async function readCatalog(database: Database, roles: Sql): Promise<Catalog> {
  // A transaction applies the URL's search path. JIT is off, since compiling this query takes longer than running it.
  const connection = await database.begin({ initialStatements: ["SET LOCAL jit = off"], isShortLived: true });
  const json = async (statement: Sql): Promise<unknown> =>
    JSON.parse(String((await connection.query(statement))[0]?.[0]));
  try {
    const catalog = (await json(catalogFor(roles))) as Omit<Catalog, "routines" | "viewColumns">;
    const views = catalog.tables?.flatMap(({ id, kind }) => (kind === "v" ? id : [])) ?? [];
    const routines = (await json(ROUTINES)) as CatalogRoutines;
    return { ...catalog, routines, viewColumns: await readViewColumns(connection.query, views) };
  } finally {
    await connection.rollback();
  }
}
