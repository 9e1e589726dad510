// `tidelock init`: writes a commented configuration for a database, an API or a file of MCP servers.

import { existsSync, writeFileSync } from "node:fs";
import { ConfigError, messageOf } from "../../base/errors.js";
import type { CommonFlags } from "../setup.js";
import { EXIT, print } from "../terminal.js";
import { draftApi } from "./api.js";
import { draftDatabase } from "./database.js";
import { draftServers } from "./servers.js";
import { type Draft, indented } from "./yaml.js";

const render = (name: string, drafts: Draft[]) => `# Tidelock's configuration. Try it with: tidelock check
name: ${name}
sources:
${indented(drafts.flatMap(({ lines }) => lines)).join("\n")}

# globals: { my_id: $actor.id }   # values that scripts may read
# store: ./tidelock.db            # the run log, approvals, saved state and scripts
# auth:                           # needed to serve beyond loopback
#   jwt: { secret: "\${JWT_SECRET}" }
`;

export async function init({
  db,
  openapi,
  baseUrl,
  mcp,
  config: target = "tidelock.yaml",
  force,
}: CommonFlags & { force?: boolean; mcp?: string }): Promise<number> {
  if (!db && !openapi && !mcp)
    throw new ConfigError(
      "init needs --db with a SQLite file or a database's URL, --openapi with a spec, or --mcp with a client's file of servers.",
    );
  if (existsSync(target) && !force)
    throw new ConfigError(`${target} already exists. Give --force to replace it, or --config FILE to write another.`);
  const drafts: Draft[] = [];
  if (db) drafts.push(await draftDatabase(db, target));
  if (openapi) drafts.push(await draftApi(openapi, baseUrl, target));
  if (mcp)
    drafts.push(
      await draftServers(
        mcp,
        drafts.map(({ name }) => name),
      ),
    );
  try {
    writeFileSync(target, render(drafts[0]?.name ?? "tidelock", drafts));
  } catch (error) {
    throw new ConfigError(`Cannot write ${target}: ${messageOf(error)}`);
  }
  print(`Wrote ${target}: ${drafts.map(({ summary }) => summary).join(" ")}`);
  return EXIT.ok;
}
