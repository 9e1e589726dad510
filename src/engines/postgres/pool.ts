import type { EventEmitter } from "node:events";
import { userInfo } from "node:os";
import pg from "pg";
import { withTimeout } from "../../base/concurrency.js";
import type { ClientPool } from "./driver.js";
import { PreparedStatementCache } from "./prepared-statements.js";

const CONNECT_MS = 5000;
const ignore = () => {};

/** The parts of the driver's connection that its types leave out. */
interface RawConnection extends EventEmitter {
  stream: { destroy(): void };
  connect(portOrPath: number | string, host?: string): void;
  requestSsl(): void;
  cancel(processID: number, secretKey: number): void;
}

/** By the protocol's own request, since behind a pooler the id of the server's process is not known. */
async function sendCancel(
  unused: pg.Client,
  { processID, secretKey }: { processID: number; secretKey: number },
): Promise<void> {
  const { host, port, ssl } = unused;
  const connection = unused.connection as unknown as RawConnection;
  const send = () => connection.cancel(processID, secretKey);
  const closed = new Promise((resolve) => connection.on("end", resolve).on("error", resolve));
  connection.on("connect", ssl ? () => connection.requestSsl() : send).on("sslconnect", send);
  if (host.startsWith("/")) connection.connect(`${host}/.s.PGSQL.${port}`);
  else connection.connect(port, host);
  await withTimeout(CONNECT_MS, closed, () => new Error("the cancel was not taken")).finally(() =>
    connection.stream.destroy(),
  );
}

/** Undefined for a user id that has no name, as in many containers. */
function systemUser(): string | undefined {
  try {
    return userInfo().username;
  } catch {
    return undefined;
  }
}

export function pgPool(url: string, size: number): ClientPool {
  // As psql does, where the environment names no user.
  pg.defaults.user ??= systemUser();
  const settings = {
    connectionString: url,
    fallback_application_name: "tidelock",
    keepAlive: true,
    // Every value arrives as text, whatever parsers the application has set on the driver.
    types: { getTypeParser: () => (text: string) => text },
  };
  // The pool's own timeout would also cut short a wait for a busy pool, which the script's deadline governs.
  class Client extends pg.Client {
    declare processID: number;
    declare secretKey: number;
    readonly plans: PreparedStatementCache = new PreparedStatementCache(this);

    constructor() {
      super({ ...settings, connectionTimeoutMillis: CONNECT_MS });
      // A lost connection also fails the next statement, which is where it is reported.
      this.on("error", ignore);
    }
  }
  const pool = new pg.Pool({ Client, max: size, allowExitOnIdle: true });
  pool.on("error", ignore);
  return {
    async lease() {
      const client = (await pool.connect()) as pg.PoolClient & Client;
      const { plans } = client;
      await plans.refresh()?.catch((error: unknown) => {
        client.release(true);
        throw error;
      });
      return {
        execute: (text, values, isKeyLookup) =>
          client.query({ text, values, rowMode: "array", name: isKeyLookup ? plans.nameFor(text) : undefined }).then(
            ({ rows }) => rows ?? [],
            (error: unknown) => {
              plans.forget(text);
              throw error;
            },
          ),
        cancel: () => sendCancel(new Client(), client),
        release: (broken) => client.release(broken),
      };
    },
    close: () => pool.end(),
  };
}
