import { existsSync, writeFileSync } from "node:fs";
import { dirname, relative, resolve } from "node:path";
import { ConfigError, messageOf } from "../base/errors.js";
import { printable } from "../base/suggest.js";
import { openDatabase, sqlitePath } from "../database/open.js";
import type { Resource } from "../sources/sql/schema/model.js";
import { readModel } from "../sources/sql/source.js";
import type { CommonFlags } from "./setup.js";
import { EXIT, print } from "./terminal.js";

const scalar = (text: string) =>
  /^[a-z_][\w.]*$/i.test(text) && !/^(true|false|null)$/i.test(text)
    ? text
    : printable(JSON.stringify(text)).replaceAll("${", () => "$${");

function resourceLines({ name, table, fields, relations, key }: Resource): string[] {
  const names = [...fields.keys()];
  const tenant = names.find((field) => /^(tenant|org|organi[sz]ation|account|workspace)(_id)?$/.test(field));
  const owner = names.find((field) => /^(owner|user|author|created_by)(_id)?$/.test(field));
  const secret = names.find((field) => /password|secret|token|hash/.test(field));
  const rule = owner ? `[{ where: { ${owner}: $actor.id } }]` : "[{ when: { role: admin } }]";
  const lines = [
    `${scalar(name)}:`,
    `  # Fields: ${names.join(", ")}`,
    relations.size > 0 && `  # Related: ${[...relations.keys()].join(", ")}`,
    `  table: ${scalar(table.needsSchema ? `${table.schema}.${table.name}` : table.name)}`,
    tenant && `  # tenant: ${tenant}`,
    "  allow:",
    "    read: true",
    !table.isView && `    # ${key.length ? "write" : "create"}: ${rule}`,
    secret && `  # fields: { ${secret}: hidden }`,
  ];
  return lines.filter(Boolean).map((line) => `      ${line}`);
}

const render = (location: string, resources: Resource[]) => `# Tidelock's configuration. Try it with: tidelock check
name: db
sources:
  db:
    sql: ${location}
    # Only these tables are served, and what is not allowed is denied. A rule is true, false, or a list in which
    # any match allows: \`when\` filters the actor and \`where\` the row, as in
    #   read: [{ when: { role: manager } }, { where: { owner_id: $actor.id } }]
    # Add \`approve: [delete]\` to a resource to have a person confirm first.
    resources:${resources.length ? "" : " {}"}
${resources.flatMap(resourceLines).join("\n")}

# globals: { my_id: $actor.id }   # values that scripts may read
# store: ./tidelock.db            # the run log, approvals, saved state and scripts
# auth:                           # needed to serve beyond loopback
#   jwt: { secret: "\${JWT_SECRET}" }
`;

export async function init({
  db,
  config: target = "tidelock.yaml",
  force,
}: CommonFlags & { force?: boolean }): Promise<number> {
  if (!db) throw new ConfigError("init needs --db: the path of a SQLite file, or a postgres:// URL.");
  if (existsSync(target) && !force)
    throw new ConfigError(`${target} already exists. Give --force to replace it, or --config FILE to write another.`);
  const database = await openDatabase(db, "read");
  const { resources } = await readModel("db", { sql: db }, database).finally(() => database.close());
  const file = sqlitePath(db);
  const hasPassword = !file && /\/\/[^/]*:[^/]*@|[?&]password=/.test(db);
  const location = hasPassword
    ? '"${DATABASE_URL}"'
    : scalar(file ? relative(dirname(sqlitePath(target) ?? resolve(target)), file) : db);
  try {
    writeFileSync(target, render(location, resources));
  } catch (error) {
    throw new ConfigError(`Cannot write ${target}: ${messageOf(error)}`);
  }
  print(
    `Wrote ${target}: ${resources.length} resources, all read-only.${hasPassword ? " The URL holds a password, so it is left out: set DATABASE_URL." : ""}`,
  );
  return EXIT.ok;
}
