// For `init`: proposes a `session` setting from the row policies that the database has.

import type { Database } from "../../database/database.js";
import { sql } from "../../database/sql.js";
import type { SessionConfig } from "../../sql/config.js";
import type { Table } from "../../sql/schema/tables.js";
import { Roles } from "./roles.js";

function valueOfSetting(name: string): string {
  if (name === "request.jwt.claims") return "$actor";
  const last = name.split(".").at(-1) ?? "";
  if (/tenant|org|workspace|account/.test(last)) return "$tenant";
  return /^(sub|uid|(current_)?user(_?id)?)$/.test(last) ? "$actor.id" : `$actor.${last}`;
}

/** Where there are row policies: the settings that they read, and a role that they apply to. Without one, `isUsable` is false. */
export async function proposeSession(
  database: Database,
  served: Table[],
): Promise<{ session: SessionConfig; isUsable: boolean } | undefined> {
  const texts = await database.query(sql`
    SELECT concat(pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)) FROM pg_policy
    UNION ALL SELECT prosrc FROM pg_proc WHERE oid IN (SELECT refobjid FROM pg_depend WHERE classid = 'pg_policy'::regclass AND refclassid = 'pg_proc'::regclass)`);
  if (texts.length === 0) return undefined;
  const read = new Set(
    [...texts.join(" ").matchAll(/current_setting\s*\(\s*'([a-z_]\w*(?:\.[a-z_]\w*)+)'/gi)].map(
      ([, name = ""]) => name,
    ),
  );
  // PostgREST's older settings, one for each claim, are only a fallback where the claims are there whole.
  const names = [...read].filter(
    (name) =>
      !(read.has("request.jwt.claims") && name.startsWith("request.jwt.claim.")) && name !== "request.jwt.claim",
  );
  const settings = Object.fromEntries(
    (names.length ? names : ["request.jwt.claims"]).map((name) => [name, valueOfSetting(name)]),
  );
  const candidates = await database.query(sql`
    SELECT rolname::text FROM pg_roles r WHERE rolname !~ '^pg_'
      AND EXISTS (SELECT FROM pg_policy WHERE (r.oid = ANY(polroles) OR 0 = ANY(polroles)) AND has_any_column_privilege(r.oid, polrelid, 'SELECT'))
    ORDER BY rolname <> 'authenticated', rolname <> current_user, rolname ~ 'anon', rolname`);
  const roles = new Roles({ settings }, database, served);
  for (const [role] of candidates)
    if (!(await roles.problemWith(String(role)))) return { session: { role: String(role), settings }, isUsable: true };
  return { session: { role: "authenticated", settings }, isUsable: false };
}
