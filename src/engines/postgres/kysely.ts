import { abortable } from "../../base/concurrency.js";
import { CallError } from "../../base/errors.js";
import { estimateBytes } from "../../base/json.js";
import type { PooledClient } from "./connection.js";
import type { ClientPool } from "./driver.js";

interface KyselyExecutor {
  executeQuery(query: never): Promise<{ rows: unknown[]; numAffectedRows?: bigint }>;
}

/** What Tidelock needs of a Kysely instance on PostgreSQL. It is a structural type, so that any version fits. */
export interface KyselyInstance {
  withoutPlugins(): KyselyInstance;
  connection(): { execute<T>(work: (connection: KyselyExecutor) => Promise<T>): Promise<T> };
}

export const isKysely = (value: unknown): value is KyselyInstance =>
  typeof value === "object" && value !== null && "withoutPlugins" in value && "connection" in value;

function executeRaw(executor: KyselyExecutor, sql: string, parameters: unknown[]) {
  const query = { kind: "RawNode", sqlFragments: [sql], parameters: [] };
  return executor.executeQuery({ sql, parameters, query, queryId: { queryId: "tidelock" } } as never);
}

const asLists = (rows: unknown[]) => rows.map((row) => Object.values(row as object));

const execute = async (executor: KyselyExecutor, sql: string, parameters: unknown[] = []): Promise<unknown[][]> =>
  asLists((await executeRaw(executor, sql, parameters)).rows);

const ignore = () => {};

/**
 * Borrows connections from the application's pool, which stays the application's to close. A cancel needs one more
 * of them, and there may be none, so the server also ends each statement by itself after `timeoutMs`.
 */
export function kyselyPool(instance: KyselyInstance, timeoutMs: number): ClientPool {
  const kysely = instance.withoutPlugins();

  async function cancel(pid: unknown, running: Promise<unknown>): Promise<void> {
    let isOver = false;
    let sending: Promise<unknown> | undefined;
    const send = async (other: KyselyExecutor) => {
      // Once the statement has ended, the connection may belong to someone else.
      if (!isOver) sending = execute(other, "SELECT pg_cancel_backend($1)", [pid]);
      await sending;
    };
    kysely.connection().execute(send).catch(ignore);
    await running.catch(ignore);
    isOver = true;
    await sending;
  }

  async function keepCheckedOut(connection: KyselyExecutor, lend: (lease: PooledClient) => void): Promise<void> {
    const applyTimeout = "set_config('statement_timeout', $1, false)";
    const opening = `SELECT pg_backend_pid(), current_setting('statement_timeout'), ${applyTimeout}, current_setting('extra_float_digits') AS digits`;
    const [[pid, timeoutBefore, , floatDigits] = []] = await execute(connection, opening, [String(timeoutMs)]);
    let running: Promise<unknown> = Promise.resolve([]);
    const broken = await new Promise<boolean>((release) =>
      lend({
        roundsFloats: Number(floatDigits) < 1,
        async execute(text, params, { budget }) {
          const reply = execute(connection, text, params);
          running = reply;
          const rows = await reply;
          // Kysely hides its socket, so a reply can be measured only after it has arrived.
          budget.take(estimateBytes(rows, budget.remaining + 1));
          return rows;
        },
        async executeOwn({ text, values, rowMode }, budget) {
          // Kysely returns records, in which two columns of one name would collapse into one.
          if (rowMode)
            throw new CallError("unavailable", "This action needs its source's `sql` to be a URL or a pg.Pool.");
          const reply = executeRaw(connection, text, values);
          running = reply;
          const { rows, numAffectedRows } = await reply;
          budget.take(estimateBytes(rows, budget.remaining + 1));
          const command = numAffectedRows === undefined ? undefined : "UPDATE";
          return { rows, rowCount: Number(numAffectedRows ?? rows.length), command };
        },
        release: () => release(false),
        discard: () =>
          void cancel(pid, running)
            .catch(ignore)
            .then(() => release(true)),
      }),
    );
    // Kysely cannot discard a connection, so it must be returned outside any transaction, with its old settings.
    if (broken) await execute(connection, "ROLLBACK");
    await execute(connection, `SELECT ${applyTimeout}`, [timeoutBefore]);
  }

  return {
    lease(signal) {
      const leasing = new Promise<PooledClient>((resolve, reject) => {
        kysely
          .connection()
          .execute((connection) => keepCheckedOut(connection, resolve))
          .catch(reject);
      });
      return abortable(leasing, signal).catch((error: unknown) => {
        leasing.then((late) => late.release(), ignore);
        throw error;
      });
    },
    close: async () => {},
  };
}
