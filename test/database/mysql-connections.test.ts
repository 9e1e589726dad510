// URLs, TLS, cancelling and walks on MySQL and MariaDB.

import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { TLSSocket } from "node:tls";
import { createApp } from "tidelock";
import { expect, test } from "vitest";
import { raw } from "../../dist/database/sql.js";
import { openMysql } from "../../dist/engines/mysql/open.js";
import { readMysqlUrl } from "../../dist/engines/mysql/url.js";
import { action, errorOf, resultOf, startApp, tempFolder } from "../support/apps.js";
import { createAccount, createNativeDatabase } from "../support/databases.js";
import { startMysqlProxy } from "../support/mysql-proxy.js";
import { describeMysql } from "../support/suites.js";

test.each([
  ["ssl-mode=REQUIRED", "host"],
  ["sslmode=require", "host"],
  ["sslMode=VERIFY_IDENTITY", "host"],
  ["sslaccept=strict", "host"],
  ["useSSL=true", "host"],
  ["tls=true", "host"],
  ['ssl={"rejectUnauthorized":true}', "host"],
  ["ssl_mode=VERIFY_CA&useSSL=true", "signer"],
  ["sslaccept=accept_invalid_certs", "unverified"],
  ["sslmode=require&sslaccept=accept_invalid_certs", "unverified"],
  ["ssl-mode=DISABLED", "off"],
  ["charset=utf8mb4&connection_limit=5", undefined],
])("a MySQL URL with %s has the TLS mode %s", (options, tls) => {
  expect(readMysqlUrl(`mysql://app:p%40ss@db.example/shop?${options}`)).toMatchObject({
    tls,
    password: "p@ss",
    mayFetchKey: false,
  });
});

test.each([
  ["mysql://app:secret@127.0.0.1/shop?multipleStatements=true", "cannot honour `multipleStatements`"],
  ["mysql://app:secret@127.0.0.1/shop?ssl-mode=maybe", "ssl-mode=REQUIRED"],
  ["mysql://app:secret@127.0.0.1/shop?ssl-mode=REQUIRED&useSSL=false", "both on and off"],
  ["mysql://app:secret@127.0.0.1/shop?ssl-mode=VERIFY_IDENTITY&sslaccept=accept_invalid_certs", "disagree"],
  ["mysql://app:secret@127.0.0.1/shop?tls=skip-verify&ssl-mode=VERIFY_CA", "disagree"],
  ["mysql://app:secret@127.0.0.1/shop?ssl-ca=missing.pem", "cannot be read"],
  ["mysql://app:sec/ret@127.0.0.1/shop", "/ as %2F"],
  ["mysql://app:secret@127.0.0.1", "names no database"],
  ["mysql+pymysql://app:secret@127.0.0.1/shop", "Start the URL with mysql://"],
])("%s is refused, and its password is not shown", async (sql, advice) => {
  const { message } = await createApp({ log: "silent", sources: { db: { sql } } }).catch((error) => error);
  expect(message).toContain(advice);
  expect(message).not.toMatch(/sec.?ret/);
});

function certificateFor(name) {
  const folder = tempFolder();
  const [key, cert] = [join(folder, "key.pem"), join(folder, "cert.pem")];
  const options = ["-subj", "/CN=test", "-addext", `subjectAltName=${name}`, "-keyout", key, "-out", cert];
  execFileSync("openssl", ["req", "-x509", "-newkey", "rsa:2048", "-nodes", ...options], { stdio: "ignore" });
  return { key: readFileSync(key), cert: readFileSync(cert), file: encodeURIComponent(cert) };
}

/** Stands before the server, and speaks TLS if it has a certificate. It notes whether a sign-in came in plain text. */
async function startTlsProxy(url, certificate) {
  const SSL = 0x08;
  const proxy = { sawPlainText: false };
  proxy.url = await startMysqlProxy(url, async (near, far) => {
    const [greeting] = await once(far, "data");
    const flags = greeting.indexOf(0, 5) + 15;
    greeting[flags] = certificate ? greeting[flags] | SSL : greeting[flags] & ~SSL;
    near.write(greeting);
    await once(near, "readable").catch(() => {});
    const request = near.read(36);
    proxy.sawPlainText ||= !!request && !(request[5] & SSL);
    if (!request || proxy.sawPlainText) return near.destroy();
    const secure = new TLSSocket(near, { isServer: true, ...certificate }).on("error", () => {});
    // The server has not seen the request for TLS, so the packets of the sign-in are numbered one lower there.
    let turns = 0;
    secure.on("data", (packet) => {
      if (turns++ === 0) packet[5] &= ~SSL;
      if (packet[3] > 0 && turns < 4) packet[3]--;
      else turns = 4;
      far.write(packet);
    });
    far.on("data", (packet) => {
      if (turns < 4) packet[3]++;
      secure.write(packet);
    });
  });
  return proxy;
}

describeMysql("on %s", async (engine) => {
  const database = await createNativeDatabase(
    engine,
    `CREATE TABLE t (id int PRIMARY KEY, n int, s text);
     INSERT INTO t WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < 20000) SELECT i, 0, repeat('x', 1000) FROM s;
     CREATE VIEW slow AS SELECT sleep(60) AS n`,
  );
  const failureAt = (sql) =>
    createApp({ log: "silent", sources: { db: { sql } } }).then(
      (app) => app.close(),
      ({ message }) => message,
    );
  const running = async (text) =>
    (
      await database.rows(
        `SELECT id FROM information_schema.processlist WHERE db = database() AND info LIKE '%${text}%' AND id <> connection_id()`,
      )
    ).flat();

  test("a URL that asks for TLS never connects in plain text, and checks the signer and the host", async () => {
    const [right, wrong] = [certificateFor("IP:127.0.0.1"), certificateFor("DNS:localhost")];
    const [plain, secure, misnamed] = await Promise.all(
      [undefined, right, wrong].map((each) => startTlsProxy(database.url, each)),
    );
    expect(await failureAt(`${plain.url}?ssl-mode=REQUIRED`)).toContain("ssl-mode=DISABLED");
    expect(await failureAt(`${secure.url}?useSSL=true`)).toContain("ssl-ca=FILE");
    expect(await failureAt(`${secure.url}?ssl-ca=${right.file}`)).toBeUndefined();
    expect(await failureAt(`${secure.url}?ssl-mode=NO_VERIFY`)).toBeUndefined();
    expect(await failureAt(`${misnamed.url}?ssl-ca=${wrong.file}`)).toContain("ssl-mode=VERIFY_CA");
    expect(await failureAt(`${misnamed.url}?ssl-ca=${wrong.file}&ssl-mode=VERIFY_CA`)).toBeUndefined();
    expect([plain, secure, misnamed].filter(({ sawPlainText }) => sawPlainText)).toEqual([]);
  });

  test("an account that may only read works, and a wrong password is named as a cause", async () => {
    const url = await createAccount(database, ["SELECT ON DB.*"]);
    expect(await resultOf(await startApp({ sources: { db: { sql: url } } }), "db.t.get({ id = 1 }).n")).toBe(0);
    expect(await failureAt(url.replace(":secret@", ":wrong@"))).toContain("the password");
  });

  const actions = { kill: action(async () => database.run(`KILL ${(await running("SELECT"))[0]}`)) };
  const app = await startApp({ sources: { db: { sql: database.url, allow: { read: true, write: true }, actions } } });

  test("where triggers may run, no row that was read changes unnoticed, also after a rollback to the start", async () => {
    const own = await createNativeDatabase(
      engine,
      "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)",
    );
    const opened = await openMysql(own.url, { mode: "write", poolSize: 2, timeoutMs: 5000 });
    const transaction = await opened.begin({ runsTriggers: true, initialStatements: ["SAVEPOINT first"] });
    await transaction.query(raw("SELECT n FROM t"));
    await transaction.control(["ROLLBACK TO first"]);
    const race = own
      .run("SELECT n FROM t FOR UPDATE NOWAIT; UPDATE t SET n = 1")
      .then(() => transaction.query(raw("UPDATE t SET n = 2")));
    await expect(race).rejects.toThrow(/NOWAIT|Record has changed/);
    await transaction.rollback();
    await opened.close();
  });

  test("cancelling stops the statement on the server, and its transaction", async () => {
    const stop = new AbortController();
    const answering = app.eval("db.t.update({ id = 1, n = 1 }) db.slow.read()", { signal: stop.signal });
    await expect.poll(() => running("slow"), { timeout: 10_000 }).toHaveLength(1);
    stop.abort();
    expect((await answering).error.code).toBe("cancelled");
    await expect.poll(() => running("slow"), { timeout: 10_000 }).toEqual([]);
    expect(await database.rows("SELECT n FROM t WHERE id = 1 FOR UPDATE")).toEqual([[0]]);
  });

  test("a walk whose connection is lost fails, and does not end early", async () => {
    const script = "for row in each(db.t.read) do if row.id == 1 then db.kill() end end";
    expect((await errorOf(app, script)).code).toBe("unavailable");
  });

  test("inside a transaction, other reads may come between the pages of a walk", async () => {
    const script = `db.t.update({ id = 1, n = 2 })
      for _ in each(db.t.read) do break end
      local sum = 0
      for row in each(db.t.read, { fields = "id" }) do if row.id % 5000 == 1 then sum = sum + db.t.get({ id = 1 }).n end end
      return sum`;
    expect(await resultOf(app, script, { dryRun: true })).toBe(8);
  });
});
