// Connects to MySQL or MariaDB, and says what to do when that fails.

import { ConfigError, messageOf } from "../../base/errors.js";
import { DatabaseError, type OpenOptions } from "../../database/database.js";
import { MysqlDatabase } from "./driver.js";
import { type MysqlAddress, readMysqlUrl } from "./url.js";

const codeOf = (error: unknown) => (error instanceof DatabaseError ? error.details.code : undefined);

/** The server refuses plain connections, or the password could not be sent safely over one. */
const demandsTls = (error: unknown) => ["3159", "PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED"].includes(codeOf(error) ?? "");

/** Tidelock never weakens a TLS check by itself: it names the option that would. */
function adviceFor(error: unknown, { tls }: MysqlAddress): string {
  const message = messageOf(error);
  if (/Hostname\/IP does not match/.test(message))
    return "To check the certificate but not the host's name, put ssl-mode=VERIFY_CA in the URL.";
  if (/certificate/i.test(message))
    return "To trust that certificate, add ssl-ca=FILE to the URL. To encrypt without checking who answers, use ssl-mode=NO_VERIFY.";
  if (codeOf(error) === "HANDSHAKE_NO_SSL_SUPPORT") return "To connect without encryption, use ssl-mode=DISABLED.";
  if (demandsTls(error)) return "Put ssl-mode=REQUIRED in the URL.";
  if (!/^\d+$/.test(codeOf(error) ?? "")) return "Check the address, and that the server runs.";
  return `Check the database, the user and the password${tls ? "" : ". If the account needs TLS, add ssl-mode=REQUIRED"}.`;
}

export async function openMysql(location: unknown, options: OpenOptions): Promise<MysqlDatabase> {
  if (options.mode === "create")
    throw new ConfigError("MySQL and MariaDB cannot hold the store. Give a SQLite file, or a postgres:// URL.");
  const address = readMysqlUrl(String(location));
  try {
    return await MysqlDatabase.open(address, options).catch((error: unknown) => {
      if (address.tls || !demandsTls(error)) throw error;
      return MysqlDatabase.open({ ...address, tls: "host" }, options);
    });
  } catch (error) {
    if (error instanceof ConfigError) throw error;
    const where = `${address.socketPath ?? `${address.host}:${address.port}`}/${address.database}`;
    const said = messageOf(error).replace(/\.$/, "");
    throw new ConfigError(`Cannot reach MySQL at ${where}: ${said}. ${adviceFor(error, address)}`);
  }
}
