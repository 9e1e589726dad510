import { userInfo } from "node:os";
import pg from "pg";
import type { LeaseSource } from "./postgres.js";

const CONNECT_MS = 5000;
const ignore = () => {};

export function pgPool(url: string, size: number): LeaseSource {
  // As psql does, where the environment names no user.
  pg.defaults.user ??= userInfo().username;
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
      const client = await pool.connect();
      return {
        execute: async (text, values) => (await client.query({ text, values, rowMode: "array" })).rows ?? [],
        async cancel() {
          const other = new Client();
          try {
            await other.connect();
            await other.query("SELECT pg_cancel_backend($1)", [client instanceof Client ? client.processID : 0]);
          } finally {
            await other.end();
          }
        },
        release: (broken) => client.release(broken),
      };
    },
    close: () => pool.end(),
  };
}
