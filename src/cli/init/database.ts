import { dirname, relative, resolve } from "node:path";
import { formatList } from "../../base/suggest.js";
import { isZone } from "../../base/zones.js";
import type { Database } from "../../database/database.js";
import { openDatabase, sqlitePath } from "../../engines/index.js";
import type { Sampler } from "../../sql/advice/heuristics.js";
import { looksLikeATenant } from "../../sql/advice/heuristics.js";
import {
  indexByName,
  isPlatformTable,
  type Proposal,
  proposeFields,
  proposeLinks,
} from "../../sql/advice/proposals.js";
import type { Engine } from "../../sql/engine.js";
import { readModel } from "../../sql/model.js";
import { isPossible, type Resource } from "../../sql/schema/model.js";
import { qualified } from "../../sql/schema/resources.js";
import { comment, type Draft, flow, indented, scalar, section } from "./yaml.js";

const RULES_HELP = [
  "# Only these tables are served, and what is not allowed is denied. A rule is true, false, or a list in which",
  "# any match allows: `when` filters the actor and `where` the row, as in",
  "#   read: [{ when: { role: manager } }, { where: { owner_id: $actor.id } }]",
  "# Add `approve: [delete]` to a resource to have a person confirm first.",
];

const proposed = (proposals: Proposal<unknown>[]) =>
  proposals.map(({ name, value, why }) => `${scalar(name)}: ${flow(value)} ${comment(why)}`);

async function resourceLines(
  sampler: Sampler,
  resource: Resource,
  byName: Map<string, Resource | undefined>,
): Promise<string[]> {
  const { name, table, fields, relations, key } = resource;
  const names = [...fields.keys()];
  const tenant = [...fields.values()].find((field) => looksLikeATenant(field) || field.name === "account_id");
  const owner = names.find((field) => /^(owner|user|author|created_by)(_id)?$/.test(field));
  const rule = owner ? `[{ where: { ${owner}: $actor.id } }]` : "[{ when: { role: admin } }]";
  const lines = [
    comment(`Fields: ${names.join(", ")}`),
    relations.size > 0 && comment(`Related: ${[...relations.keys()].join(", ")}`),
    `table: ${scalar(table.needsSchema ? qualified(table) : table.name)}`,
    tenant && `# tenant: ${tenant.name}`,
    "allow:",
    "  read: true",
    isPossible(resource, "create") && `  # ${key.length ? "write" : "create"}: ${table.hasPolicies ? "true" : rule}`,
    ...section("relationships", proposed(proposeLinks(resource, byName))),
    ...section("fields", proposed(await proposeFields(sampler, resource))),
  ];
  return section(
    name,
    lines.filter((line) => typeof line === "string"),
  );
}

async function settingsOf(opened: { engine: Engine; database: Database }) {
  const { engine, database } = opened;
  const tables = (await readModel("db", {}, opened)).resources.map(({ table }) => table);
  const { session, isUsable } =
    (await engine.rowSecurity?.propose(
      database,
      tables.filter((table) => !isPlatformTable(table)),
    )) ?? {};
  const model = await readModel("db", { session: isUsable ? session : undefined }, opened);
  const resources = model.resources.filter(({ table }) => !isPlatformTable(table));
  const platform = model.resources.filter(({ table }) => isPlatformTable(table)).map(({ table }) => qualified(table));
  const byName = indexByName(resources);
  const served: string[] = [];
  for (const resource of resources)
    served.push(...(await resourceLines({ database, dialect: model.dialect }, resource, byName)));
  const sessionWhy = isUsable
    ? "The database has row policies. They decide for each caller, by the settings that they seem to read."
    : "The database has row policies, but no role that this user may take obeys them. Make one, and then use:";
  const lines = [
    ...(model.zone
      ? proposed([{ name: "timezone", value: model.zone, why: "The database's own, for timestamps that name none." }])
      : []
    ).map((line) => (isZone(model.zone ?? "") ? line : `# ${line}`)),
    ...(session ? [comment(sessionWhy), `${isUsable ? "" : "# "}session: ${flow(session)}`] : []),
    ...(platform.length
      ? [comment(`Left out, as a platform's or a migration tool's own: ${formatList(platform)}`)]
      : []),
    ...model.skipped.map((each) => comment(`Skipped ${qualified(each)}: ${each.why}`)),
    ...RULES_HELP,
    served.length ? "resources:" : "resources: {}",
    ...indented(served),
  ];
  return { lines, count: resources.length };
}

/** `target` is the file to be written, which a SQLite path is relative to. */
export async function draftDatabase(location: string, target: string): Promise<Draft> {
  const opened = await openDatabase(location, { mode: "read" });
  const { lines, count } = await settingsOf(opened).finally(() => opened.database.close());
  const file = sqlitePath(location);
  const hasPassword = !file && /\/\/[^/]*:[^/]*@|[?&](ssl)?password=/.test(location);
  const written = file ? relative(dirname(sqlitePath(target) ?? resolve(target)), file) : location;
  return {
    name: "db",
    lines: section("db", [`sql: ${hasPassword ? '"${DATABASE_URL}"' : scalar(written)}`, ...lines]),
    summary: `${count} resources, all read-only.${hasPassword ? " The URL holds a password, so it is left out: set DATABASE_URL." : ""}`,
  };
}
