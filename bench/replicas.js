// Two replicas on one PostgreSQL, behind a round-robin balancer. One is killed half way through.
// TEST_POSTGRES_URL=postgres://… node bench/replicas.js [--evals 10000] [--callers 200]
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { Agent, createServer, request } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { SignJWT } from "jose";
import { httpClient, httpServer, textOf } from "./clients.js";
import { BIN, duration, POSTGRES_URL, percentile, withPostgres } from "./measure.js";

const { values } = parseArgs({
  options: { evals: { type: "string", default: "10000" }, callers: { type: "string", default: "200" } },
});
const [evals, callers] = [Number(values.evals), Number(values.callers)];
const secret = crypto.randomUUID();

// Each script books both sides of an entry, then says whose rows it can see.
const SCRIPT = `
  assert(db.entry.create({ ticket = args.ticket, amount = 1 }))
  assert(db.entry.create({ ticket = args.ticket, amount = -1 }))
  return { ticket = args.ticket, me = my_id, seen = assert(db.entry.read({ group_by = "owner_id" })) }`;

/** Takes a dead replica out at once, as a health check would. Requests under way on it are lost. */
function balancer(replicas) {
  const agent = new Agent({ keepAlive: true });
  let turn = 0;
  // Under load, Node's 5 s would close connections just as their clients reuse them.
  return createServer({ keepAliveTimeout: 600_000 }, (incoming, outgoing) => {
    const alive = replicas.filter((replica) => !replica.child.killed);
    const replica = alive[turn++ % alive.length];
    replica.inFlight++;
    outgoing.on("close", () => replica.inFlight--);
    const forwarded = request(replica.url, { agent, method: incoming.method, headers: incoming.headers }, (reply) => {
      reply.on("error", () => outgoing.destroy()).pipe(outgoing.writeHead(reply.statusCode, reply.headers));
    });
    incoming.pipe(forwarded.on("error", () => outgoing.destroy()));
  }).listen(0, "127.0.0.1");
}

async function measure(url, database) {
  await database.query(
    "CREATE TABLE entry (id serial PRIMARY KEY, owner_id int NOT NULL, ticket int NOT NULL, amount int NOT NULL); CREATE INDEX ON entry (owner_id)",
  );
  const mine = [{ where: { owner_id: "$actor.id" } }];
  const resources = { entry: { set: { owner_id: "$actor.id" }, allow: { read: mine, create: mine } } };
  const folder = mkdtempSync(join(tmpdir(), "tidelock-bench-"));
  const config = join(folder, "tidelock.json");
  writeFileSync(
    config,
    JSON.stringify({
      sources: { db: { sql: url, resources } },
      store: url,
      globals: { my_id: "$actor.id" },
      auth: { jwt: { secret } },
    }),
  );
  const replicas = await Promise.all(
    [1, 2].map(async () => ({ ...(await httpServer([BIN, "serve", "--config", config, "--http", "0"])), inFlight: 0 })),
  );
  const front = balancer(replicas);
  await once(front, "listening");

  const [answered, latencies] = [new Set(), []];
  let [tickets, crossed, lost, errors, inFlightAtKill] = [0, 0, 0, 0, 0];
  const connect = async (id) => {
    const token = await new SignJWT({ sub: String(id), id })
      .setProtectedHeader({ alg: "HS256" })
      .setExpirationTime("1h")
      .sign(Buffer.from(secret));
    return httpClient(`http://127.0.0.1:${front.address().port}/mcp`, token);
  };
  const clients = await Promise.all(Array.from({ length: callers }, (_, id) => connect(id)));
  async function caller(client, id) {
    while (tickets < evals) {
      const [ticket, began] = [tickets++, performance.now()];
      if (ticket % 1000 === 999) console.log(`  ${ticket + 1} sent`);
      if (ticket === evals >> 1) {
        inFlightAtKill = replicas[0].inFlight;
        replicas[0].child.kill("SIGKILL");
      }
      const { result, error } = await textOf(client, "eval", { script: SCRIPT, args: { ticket } }).then(
        JSON.parse,
        () => ({}),
      );
      if (error) errors++;
      else if (!result) lost++;
      else {
        latencies.push(performance.now() - began);
        answered.add(ticket);
        if (result.ticket !== ticket || result.me !== id || JSON.stringify(result.seen) !== `[{"owner_id":${id}}]`)
          crossed++;
      }
    }
    await client.close();
  }
  const began = performance.now();
  await Promise.all(clients.map(caller));
  const seconds = (performance.now() - began) / 1000;
  replicas[1].child.kill();
  await once(replicas[1].child, "exit");
  front.close().closeAllConnections();
  rmSync(folder, { recursive: true });

  const { rows } = await database.query(
    "SELECT ticket, count(*) = 2 AND sum(amount) = 0 AS whole FROM entry GROUP BY ticket",
  );
  const halfDone = rows.filter((row) => !row.whole).length;
  const missing = answered.size - rows.filter((row) => answered.has(row.ticket)).length;
  console.log(`${evals} evals from ${callers} callers in ${seconds.toFixed(1)} s: ${Math.round(evals / seconds)} a second, p50 ${duration(percentile(latencies, 0.5))}, p99 ${duration(percentile(latencies, 0.99))}
crossed between callers: ${crossed}
errors: ${errors}
lost with the replica: ${lost}, of ${inFlightAtKill} in flight on it
answered but not stored: ${missing}
half done: ${halfDone}`);
  return crossed + errors + missing + halfDone === 0 && lost <= inFlightAtKill;
}

if (!POSTGRES_URL) console.error("Set TEST_POSTGRES_URL to a server on which a database may be created.");
process.exitCode = POSTGRES_URL && (await withPostgres(measure)) ? 0 : 1;
