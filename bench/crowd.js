// Many callers at once, each workload beside the bare driver.
import { deepStrictEqual } from "node:assert";
import { fork } from "node:child_process";
import { once } from "node:events";
import mysql from "mysql2/promise";
import pg from "pg";
import { createApp } from "tidelock";
import { onAllDatabases, race, rates, report, resultOf } from "./measure.js";

export const CALLERS = 32;
const ROWS = 32_000;

const GENERATED_KEY = { sqlite: "INTEGER", postgres: "SERIAL", mysql: "INTEGER AUTO_INCREMENT" };
export const SCHEMA = (engine) => `
  CREATE TABLE account (id INTEGER PRIMARY KEY, owner INTEGER NOT NULL, balance INTEGER NOT NULL);
  CREATE TABLE entry (id ${GENERATED_KEY[engine]} PRIMARY KEY, owner INTEGER NOT NULL, amount INTEGER NOT NULL, note TEXT);
  INSERT INTO account WITH RECURSIVE s(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM s WHERE i < ${ROWS - 1}) SELECT i, i % ${CALLERS}, 0 FROM s; ANALYZE`;
const own = [{ where: { owner: "$actor.id" } }];
export const sourceAt = (url) => ({ sql: url, allow: { read: own, write: own } });
export const keyFor = (caller) => caller + CALLERS * Math.floor((Math.random() * ROWS) / CALLERS);

const GET = "SELECT id, owner, balance FROM account WHERE id = $1 AND owner = $2";
const WRITING = `local account = assert(db.account.get({ id = args.id }))
  assert(db.account.update({ id = args.id, balance = account.balance + 1 }))
  return assert(db.entry.create({ owner = account.owner, amount = 1 })).owner`;

function postgresPeer(url) {
  const pool = new pg.Pool({ connectionString: url, max: 10 });
  const using = (client) => async (text, values) => (await client.query(text, values)).rows;
  async function transact(work) {
    const client = await pool.connect();
    return work(using(client)).finally(() => client.release());
  }
  return { query: using(pool), transact, close: () => pool.end() };
}

/** Prepared statements, which are the driver's quicker way. MySQL has no RETURNING, so a write gives no rows. */
function mysqlPeer(uri) {
  const pool = mysql.createPool({ uri, connectionLimit: 10, allowPublicKeyRetrieval: true });
  const using = (client) => async (text, values) =>
    (await client[values ? "execute" : "query"](text.replace(/\$\d+/g, "?").replace(" RETURNING *", ""), values))[0];
  async function transact(work) {
    const client = await pool.getConnection();
    return work(using(client)).finally(() => client.release());
  }
  const unprepared = async (text, values) => (await pool.query(text.replace(/\$\d+/g, "?"), values))[0];
  return { query: using(pool), unprepared, transact, close: () => pool.end() };
}

/** One writer at a time, as SQLite has it. */
function sqlitePeer(file) {
  const child = fork(new URL("sqlite-peer.js", import.meta.url), [file], { serialization: "advanced", execArgv: [] });
  const waiting = [];
  let turn = Promise.resolve();
  child.on("message", (rows) => waiting.shift()(rows));
  const query = (text, values = []) =>
    new Promise((resolve) => waiting.push(resolve) && child.send([text.replace(/\$\d+/g, "?"), values]));
  function transact(work) {
    turn = turn.then(() => work(query));
    return turn;
  }
  return { query, transact, close: () => child.kill() && once(child, "exit") };
}

export const crowd = () =>
  onAllDatabases(async ({ name, engine, url, run }) => {
    await run(SCHEMA(engine));
    const app = await createApp({ sources: { db: sourceAt(url) } });
    const peer = { sqlite: sqlitePeer, postgres: postgresPeer, mysql: mysqlPeer }[engine](url);
    const evaluate = (script) => (id) => resultOf(app.eval(script, { actor: { id }, args: { id: keyFor(id) } }));
    const writing = (caller) =>
      peer.transact(async (query) => {
        const id = keyFor(caller);
        await query("BEGIN");
        const [account] = await query(GET, [id, caller]);
        await query("UPDATE account SET balance = $1 WHERE id = $2 AND owner = $3 RETURNING *", [
          account.balance + 1,
          id,
          caller,
        ]);
        await query("INSERT INTO entry (owner, amount) VALUES ($1, 1) RETURNING *", [caller]);
        await query("COMMIT");
        return account.owner;
      });
    const byHand = (query) => async (id) => (await query(GET, [keyFor(id), id]))[0].owner;
    const getting = {
      tidelock: evaluate("return assert(db.account.get({ id = args.id })).owner"),
      driver: byHand(peer.query),
      ...(peer.unprepared && { "driver, without prepared statements": byHand(peer.unprepared) }),
    };
    // V8 needs some 10,000 scripts to optimize their path, so these rounds are longer.
    await rates(`${name}, ${CALLERS} callers: get by key under a rule`, getting, CALLERS, 3000);
    await rates(
      `${name}, ${CALLERS} callers: get, update and create`,
      { tidelock: evaluate(WRITING), driver: writing },
      CALLERS,
    );
    const number = async (text) => Number((await peer.query(text))[0].n);
    deepStrictEqual(
      await number("SELECT sum(balance) AS n FROM account"),
      await number("SELECT count(*) AS n FROM entry"),
    );

    const values = Array.from({ length: 5000 }, (_, index) => [1, index, `Note ${index}`]);
    const insert = `INSERT INTO entry (owner, amount, note) VALUES ${values.map((_, row) => `($${row * 3 + 1}, $${row * 3 + 2}, $${row * 3 + 3})`)} RETURNING *`;
    const script =
      'local items = {} for i = 1, 5000 do items[i] = { owner = 1, amount = i, note = "Note " .. i } end return #assert(db.entry.create_many(items))';
    const creating = {
      create_many: () => evaluate(script)(1),
      "one insert": () => peer.query(insert, values.flat()).then((reply) => reply.length ?? reply.affectedRows),
    };
    report(`${name}, 5,000 new rows`, await race(creating, 5000, 2, 5));
    console.log(
      `  The process has been at most ${Math.round(process.resourceUsage().maxRSS / 1024)} MB resident, the driver's work included`,
    );
    await Promise.all([app.close(), peer.close()]);
  });

export async function trivial() {
  const app = await createApp({});
  const one = (id) => resultOf(app.eval("return 1", { actor: { id } })).then((result) => result * id);
  await rates("return 1", { [`${CALLERS} callers`]: one, "one caller": one }, [CALLERS, 1]);
  await app.close();
}
