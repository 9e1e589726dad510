import { isMysql } from "./suites.js";

/** A seeded run of `usual` cases, or of PROPERTY_CASES in the long mode, in batches of `batch`. */
export function propertyRun(usual, batch = 1) {
  const cases = Number(process.env.PROPERTY_CASES ?? usual);
  const seed = Number(process.env.PROPERTY_SEED ?? 20261221);
  const timeout = 60_000 + cases * 200;
  // Shrinking stops before the test times out, so that the smallest failure so far is still reported.
  const deadline = { interruptAfterTimeLimit: timeout - 10_000, markInterruptAsFailure: true };
  const endOnFailure = process.env.PROPERTY_SHRINK === "0";
  return { settings: { seed, numRuns: Math.ceil(cases / batch), endOnFailure, ...deadline }, timeout };
}

export const literal = (value) =>
  typeof value === "string" ? `'${value.replaceAll("'", "''")}'` : String(value ?? null);

/** On MySQL a cascade runs no trigger, so the parent's trigger records the rows that it will reach. */
function auditingOnMysql(tables, cascades) {
  const json = (table, row, cleared) =>
    `concat('{', concat_ws(',', ${tables[table].map((name) => `concat('"${name}":', coalesce(${name === cleared ? "NULL" : `${row}.${name}`}, 'null'))`)}), '}')`;
  const INSERT = "INSERT INTO audit (session, name, old_row, new_row) SELECT connection_id(),";
  const triggers = Object.keys(tables).flatMap((table) =>
    [
      ["INSERT", "NULL", json(table, "NEW")],
      ["UPDATE", json(table, "OLD"), json(table, "NEW")],
      ["DELETE", json(table, "OLD"), "NULL"],
    ].map(
      ([event, before, after]) =>
        `CREATE TRIGGER audit_${table}_${event} AFTER ${event} ON ${table} FOR EACH ROW ${INSERT} '${table}', ${before}, ${after};`,
    ),
  );
  const reached = cascades.map(({ parent, child, clears }) => {
    const after = clears ? json(child, child, `${parent}_id`) : "NULL";
    return `CREATE TRIGGER audit_${parent}_${child} BEFORE DELETE ON ${parent} FOR EACH ROW
      ${INSERT} '${child}', ${json(child, child)}, ${after} FROM ${child} WHERE ${parent}_id = OLD.id;`;
  });
  return `CREATE TABLE audit (id AUTO, session BIGINT, name TEXT, old_row TEXT, new_row TEXT, script INTEGER); ${[...triggers, ...reached].join("\n")}`;
}

/** Triggers that record each change to these tables' columns in `audit`, as JSON. */
export function auditing(dialect, tables, cascades = []) {
  if (isMysql(dialect)) return auditingOnMysql(tables, cascades);
  const isSqlite = dialect === "sqlite";
  const triggers = Object.entries(tables).flatMap(([table, columns]) => {
    const json = (row) => `json_object(${columns.map((name) => `'${name}', ${row}.${name}`)})`;
    if (!isSqlite)
      return `CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON ${table} FOR EACH ROW EXECUTE FUNCTION audit();`;
    return [
      ["INSERT", "NULL", json("NEW")],
      ["UPDATE", json("OLD"), json("NEW")],
      ["DELETE", json("OLD"), "NULL"],
    ].map(
      ([event, before, after]) => `CREATE TRIGGER audit_${table}_${event} AFTER ${event} ON ${table}
        BEGIN INSERT INTO audit (name, old_row, new_row) VALUES ('${table}', ${before}, ${after}); END;`,
    );
  });
  const recorder = `CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS
    'BEGIN INSERT INTO audit (name, old_row, new_row) VALUES (TG_TABLE_NAME, to_json(OLD), to_json(NEW)); RETURN NULL; END';`;
  return `CREATE TABLE audit (id AUTO, name TEXT, old_row TEXT, new_row TEXT, script INTEGER); ${isSqlite ? "" : recorder} ${triggers.join("\n")}`;
}

export async function readAudit(database) {
  return (await database.rows("SELECT name, old_row, new_row, script FROM audit ORDER BY id")).map(
    ([table, old, now, script]) => {
      const [before, after] = [old, now].map((row) => JSON.parse(row) ?? undefined);
      return { table, before, after, script, action: before && after ? "update" : (before && "delete") || "create" };
    },
  );
}

/** Dead rows pile up in the long mode. */
export function vacuuming(dialect, database) {
  let runs = 0;
  return async () => dialect === "postgres" && ++runs % 100 === 0 && database.run("VACUUM");
}
