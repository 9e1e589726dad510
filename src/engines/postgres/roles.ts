// The source's `session` setting: which role and settings each caller's statements run under.

import { CallError, ConfigError } from "../../base/errors.js";
import { stringifyJson } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import { actorId, type Caller, fillTemplate, isReference, referencesIn, resolveValue } from "../../catalog/caller.js";
import type { Database } from "../../database/database.js";
import { type SessionSettings, type Sql, sql } from "../../database/sql.js";
import type { SessionConfig } from "../../sql/config.js";
import type { RoleSettingsResolver } from "../../sql/engine.js";
import type { Table } from "../../sql/schema/tables.js";
import { textArray } from "./values.js";

const ROLE_CHECK_TTL_MS = 5000;
const MAX_CACHED_ROLES = 1000;

const isFixedRole = (role: string | undefined): boolean => role === undefined || referencesIn(role).length === 0;

/** A condition on `pg_roles` for the roles that a source's statements may run as. */
export function rolesOf(session: SessionConfig | undefined): Sql {
  if (session?.role === undefined) return sql`rolname = current_user`;
  if (isFixedRole(session.role)) return sql`rolname = ${session.role}`;
  return sql`pg_has_role(session_user, oid, 'MEMBER') AND NOT rolsuper AND NOT rolbypassrls AND rolname !~ '^pg_'`;
}

function valueFor(template: string | number | boolean, caller: Caller): string | undefined {
  if (template === "$actor")
    return caller.actor && stringifyJson({ ...caller.actor, sub: actorId(caller) ?? caller.actor.sub });
  if (!isReference(template)) return fillTemplate(String(template), caller);
  const value = resolveValue(template, caller);
  if (value === undefined || value === "") return undefined;
  return typeof value === "object" ? stringifyJson(value) : String(value);
}

/** Resolves a source's `session` for each caller, and checks that the role cannot bypass row security. */
export class Roles implements RoleSettingsResolver {
  private readonly checks = new Map<string | undefined, { at: number; problem: Promise<string | undefined> }>();

  constructor(
    private readonly session: SessionConfig,
    private readonly database: Database,
    private readonly served: Table[],
  ) {}

  async validate(configPath: string): Promise<void> {
    const { role, settings = {} } = this.session;
    const problem = isFixedRole(role) ? await this.problemWith(role) : undefined;
    if (problem) throw new ConfigError(`${configPath}.role: ${problem}`);
    for (const name of Object.keys(settings).filter((each) => !each.includes("."))) {
      const known = await this.database.query(
        sql`SELECT 1 AS found FROM pg_settings WHERE lower(name) = lower(${name})`,
      );
      if (known.length) continue;
      throw new ConfigError(
        `${configPath}.settings: PostgreSQL has no setting ${quote(name)}. One of your own needs a dot, as in app.${name}.`,
      );
    }
  }

  async settingsFor(caller: Caller): Promise<SessionSettings> {
    const { role, settings = {} } = this.session;
    const sessionSettings = new Map<string, string>();
    // The role is set last, since it may not be allowed to change the other settings.
    for (const [name, template] of Object.entries(role === undefined ? settings : { ...settings, role })) {
      const value = valueFor(template, caller);
      if (value === undefined || value.includes("\0"))
        throw new CallError("forbidden", "This caller lacks a value that the database needs to know who they are.");
      sessionSettings.set(name, value);
    }
    if (await this.problemWith(sessionSettings.get("role")))
      throw new CallError("forbidden", "This caller's role may not be used on the database.");
    return sessionSettings;
  }

  /** Why statements may not run as this role (default: the connection's own), if so. Cached for a few seconds. */
  problemWith(role: string | undefined): Promise<string | undefined> {
    const known = this.checks.get(role);
    if (known && Date.now() - known.at < ROLE_CHECK_TTL_MS) return known.problem;
    if (this.checks.size >= MAX_CACHED_ROLES) this.checks.clear();
    const problem = this.checkRole(role);
    this.checks.set(role, { at: Date.now(), problem });
    problem.catch(() => this.checks.delete(role));
    return problem;
  }

  private async checkRole(role: string | undefined): Promise<string | undefined> {
    const tables = this.served.flatMap((table) => table.sources ?? table.sqlName);
    const [found] = await this.database.query(sql`
      SELECT rolname::text AS name, (rolsuper OR rolbypassrls)::text AS exempt, pg_has_role(session_user, r.oid, 'MEMBER')::text AS granted,
        (SELECT min(relname::text) FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
         WHERE relrowsecurity AND NOT relforcerowsecurity AND pg_has_role(r.oid, relowner, 'USAGE')
           AND '"' || replace(nspname, '"', '""') || '"."' || replace(relname, '"', '""') || '"' = ANY(${textArray(tables)}::text[])) AS owned
      FROM pg_roles r WHERE rolname::text = coalesce(${role ?? null}::text, current_user)`);
    if (!found) return `there is no role ${quote(role ?? "")}.`;
    const [name, exempt, granted, owned] = found;
    const who = `the role ${quote(String(name))}`;
    if (exempt === "true") return `${who} bypasses row security. Name one that is no superuser and lacks BYPASSRLS.`;
    if (owned !== null)
      return `${who} bypasses the row security of ${quote(String(owned))}, which it owns. Name another, or FORCE ROW LEVEL SECURITY.`;
    return granted === "true" ? undefined : `the user in the URL may not take ${who}. GRANT it to that user.`;
  }
}
