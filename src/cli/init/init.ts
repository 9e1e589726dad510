import { existsSync, writeFileSync } from "node:fs";
import { ConfigError, messageOf } from "../../base/errors.js";
import type { CommonFlags } from "../setup.js";
import { EXIT, print } from "../terminal.js";
import { draftDatabase } from "./database.js";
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
  config: target = "tidelock.yaml",
  force,
}: CommonFlags & { force?: boolean }): Promise<number> {
  if (!db) throw new ConfigError("init needs --db: the path of a SQLite file, or a postgres:// URL.");
  if (existsSync(target) && !force)
    throw new ConfigError(`${target} already exists. Give --force to replace it, or --config FILE to write another.`);
  const drafts = [await draftDatabase(db, target)];
  try {
    writeFileSync(target, render("db", drafts));
  } catch (error) {
    throw new ConfigError(`Cannot write ${target}: ${messageOf(error)}`);
  }
  print(`Wrote ${target}: ${drafts.map(({ summary }) => summary).join(" ")}`);
  return EXIT.ok;
}
