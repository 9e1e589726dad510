import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { atEnd, tempFolder } from "./apps.js";
import { findProgram } from "./processes.js";
import { needing } from "./suites.js";

const PGBOUNCER = findProgram("pgbouncer");
export const describePooler = needing(PGBOUNCER ? undefined : "install pgbouncer");

export async function freePort() {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** PgBouncer in transaction mode before the database of this URL. With `tls`, it demands TLS under a self-signed certificate. */
export async function startPooler(url, { size = 2, tls = false } = {}) {
  const [target, port, folder] = [new URL(url), await freePort(), tempFolder({}, "tidelock-pooler-")];
  const file = (name) => join(folder, name);
  const certificate = [
    "-newkey",
    "rsa:2048",
    "-nodes",
    "-keyout",
    file("key"),
    "-out",
    file("cert"),
    "-subj",
    "/CN=db.test",
  ];
  if (tls) execFileSync("openssl", ["req", "-x509", ...certificate], { stdio: "ignore" });
  const password = target.password && `password=${target.password}`;
  writeFileSync(
    file("settings"),
    `[databases]\n* = host=${target.hostname} port=${target.port || 5432} user=${target.username} ${password}
[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\ndefault_pool_size = ${size}
${process.getuid?.() === 0 ? "user = nobody" : ""}
${tls ? `client_tls_sslmode = require\nclient_tls_key_file = ${file("key")}\nclient_tls_cert_file = ${file("cert")}` : ""}\n`,
  );
  for (const path of [folder, ...(tls ? [file("key")] : [])]) chmodSync(path, 0o755);
  const child = spawn(PGBOUNCER, [file("settings")]);
  const exited = once(child, "exit");
  atEnd(() => child.kill("SIGKILL") && exited);
  let log = "";
  await new Promise((resolve, reject) => {
    child.stderr.on("data", (chunk) => {
      log = (log + chunk).slice(-2000);
      if (log.includes("process up")) resolve();
    });
    exited.then(() => reject(new Error(log)));
  });
  return { url: Object.assign(target, { port: String(port) }).href, certificate: file("cert") };
}
