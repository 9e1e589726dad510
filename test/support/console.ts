import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { atEnd, startApp, tempFolder } from "./apps.js";
import { createDatabase } from "./databases.js";
import { BIN } from "./processes.js";
import { storeEngineFor } from "./suites.js";

/** Starts `tidelock console`. `post` asks as its page does. */
export async function startConsole(args, env) {
  const child = spawn(process.execPath, [BIN, "console", ...args], { env: { ...process.env, ...env } });
  const exited = once(child, "exit");
  atEnd(() => child.kill() && exited);
  let log = "";
  child.stderr.on("data", (chunk) => (log += chunk));
  const [line] = await Promise.race([once(child.stdout, "data"), exited.then(() => Promise.reject(new Error(log)))]);
  const url = new URL(String(line).trim());
  const token = url.searchParams.get("token");
  const post = (name, input = {}) =>
    fetch(new URL(`/api/${name}`, url), {
      method: "POST",
      headers: { authorization: `Bearer ${token}` },
      body: JSON.stringify(input),
    });
  async function ask(name, input) {
    const response = await post(name, input);
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  }
  return { url, token, child, exited, post, ask };
}

export const MARKUP = '<img src=x onerror="window.struck=1"><b>bold</b></script>';
export const SECRET = "a-signing-secret-of-at-least-32-characters";
export const CLERK = { actor: { id: 1 }, tenant: "a" };

/** A console, and an app that stands for the server, on one configuration and store. */
export async function startShop(dialect = "sqlite", extra = {}) {
  const database = await createDatabase(
    dialect,
    `CREATE TABLE item (id INTEGER PRIMARY KEY, org TEXT NOT NULL, owner_id INTEGER, name TEXT, cost INTEGER, api_token TEXT);
     INSERT INTO item VALUES (1, 'a', 1, '${MARKUP}', 5, NULL), (2, 'a', 1, 'Pen', 7, NULL), (3, 'a', 2, 'Ink', 9, NULL), (4, 'b', 1, 'Pad', 2, NULL);`,
  );
  const folder = tempFolder();
  const own = [{ when: { role: "admin" } }, { where: { owner_id: "$actor.id" } }];
  const item = {
    description: MARKUP,
    tenant: "org",
    allow: { read: own, update: own },
    approve: ["update"],
    fields: { cost: { read: [{ when: { role: "admin" } }, { where: { id: "$actor.item" } }] } },
  };
  const config = {
    store: dialect === "sqlite" ? join(folder, "store.sqlite") : (await createDatabase(storeEngineFor(dialect))).url,
    auth: { jwt: { secret: SECRET } },
    ...extra,
    sources: { shop: { sql: database.url, resources: { item } }, ...extra.sources },
  };
  const file = join(tempFolder({ "tidelock.json": JSON.stringify(config) }), "tidelock.json");
  const app = await startApp(config);
  return { database, app, file, ...(await startConsole(["--config", file, "--actor", '{"id":1}', "--tenant", "a"])) };
}

export const typed = (actor, tenant = "a") => ({ actor: JSON.stringify(actor), tenant, context: "" });
