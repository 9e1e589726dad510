import type { LeaseSource } from "./postgres.js";

interface KyselyExecutor {
  executeQuery(query: never): Promise<{ rows: unknown[] }>;
}

/** What Tidelock needs of a Kysely instance on PostgreSQL. Typed by shape, so that any version fits. */
export interface KyselyInstance extends KyselyExecutor {
  connection(): { execute<T>(work: (connection: KyselyExecutor) => Promise<T>): Promise<T> };
}

export const isKysely = (value: unknown): value is KyselyInstance =>
  typeof value === "object" && value !== null && "executeQuery" in value && "connection" in value;

async function execute(executor: KyselyExecutor, sql: string, parameters: unknown[] = []): Promise<unknown[][]> {
  const query = { kind: "RawNode", sqlFragments: [sql], parameters: [] };
  const { rows } = await executor.executeQuery({ sql, parameters, query, queryId: { queryId: "tidelock" } } as never);
  return rows.map((row) => Object.values(row as object));
}

/** Borrows connections from the application's pool, which stays the application's to close. */
export function kyselyPool(kysely: KyselyInstance): LeaseSource {
  return {
    lease: () =>
      new Promise((resolve, reject) => {
        const hold = async (connection: KyselyExecutor) => {
          const pid = (await execute(connection, "SELECT pg_backend_pid()"))[0]?.[0];
          const broken = await new Promise<boolean>((release) =>
            resolve({
              execute: (text, params) => execute(connection, text, params),
              cancel: async () => void (await execute(kysely, "SELECT pg_cancel_backend($1)", [pid])),
              release,
            }),
          );
          // Kysely cannot discard a connection, so it must go back outside any transaction.
          if (broken) await execute(connection, "ROLLBACK");
        };
        kysely.connection().execute(hold).catch(reject);
      }),
    close: async () => {},
  };
}
