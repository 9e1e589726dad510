// 32 clients on HTTP, each with a JWT of its own.
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { SignJWT } from "jose";
import { httpClient, httpServer, textOf } from "./clients.js";
import { CALLERS, keyFor, SCHEMA, sourceAt } from "./crowd.js";
import { BIN, POSTGRES_URL, rates, withPostgres } from "./measure.js";

/** Long, since on two cores a busy server takes ten seconds to be fully compiled. */
const ROUND_MS = 5000;
const secret = "a secret for the benchmark, and long enough";
const sign = (id) =>
  new SignJWT({ id, sub: String(id) })
    .setProtectedHeader({ alg: "HS256" })
    .setExpirationTime("1h")
    .sign(Buffer.from(secret));

export async function served() {
  if (!POSTGRES_URL) return console.log("  skipped: TEST_POSTGRES_URL is not set");
  await withPostgres(async (url, database) => {
    await database.query(SCHEMA("postgres"));
    const folder = mkdtempSync(join(tmpdir(), "tidelock-bench-"));
    const config = join(folder, "tidelock.json");
    writeFileSync(config, JSON.stringify({ sources: { db: sourceAt(url) }, store: url, auth: { jwt: { secret } } }));
    const own = await httpServer([BIN, "serve", "--http", "0", "--config", config]);
    const empty = await httpServer([fileURLToPath(new URL("empty-server.js", import.meta.url)), "http"]);
    const connect = (server) =>
      Promise.all(Array.from({ length: CALLERS }, async (_, id) => httpClient(server.url, await sign(id))));
    const [ours, theirs] = [await connect(own), await connect(empty)];
    const ask = async (client, id) =>
      JSON.parse(
        await textOf(client, "eval", { script: "db.account.get({ id = args.id }).owner", args: { id: keyFor(id) } }),
      ).result;
    const contenders = {
      tidelock: (id) => ask(ours[id], id),
      "an empty SDK server": async (id) => ((await ask(theirs[id], id)) * id) / 2,
    };
    await rates(
      `${CALLERS} clients on HTTP with JWTs, a store and the log, one get an eval`,
      contenders,
      CALLERS,
      ROUND_MS,
    );
    const peak = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${own.child.pid}/status`, "utf8"))[1];
    console.log(`  The server has been at most ${Math.round(peak / 1024)} MB resident`);
    await Promise.all([...ours, ...theirs].map((client) => client.close()));
    for (const { child } of [own, empty]) child.kill("SIGKILL");
    rmSync(folder, { recursive: true });
  });
}
