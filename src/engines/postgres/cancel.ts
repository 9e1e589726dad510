// Stops the work of a connection that is being discarded, from a new connection.

import type { EventEmitter } from "node:events";
import type pg from "pg";
import { settledWithin } from "../../base/concurrency.js";

const TIMEOUT_MS = 5000;

/** The parts of the driver's client that its types leave out. */
export interface ClientInternals {
  processID: number;
  secretKey: number;
  sslNegotiation?: string;
  connection: EventEmitter & {
    stream: EventEmitter & { destroy(): void };
    connect(portOrPath: number | string, host?: string): void;
    requestSsl(): void;
    cancel(processID: number, secretKey: number): void;
  };
}

export const internalsOf = (client: pg.ClientBase): ClientInternals => client as unknown as ClientInternals;

/** Identifies a server process. The id alone does not, since ids are reused and the server may have been replaced. */
export interface Backend {
  pid: string;
  serverStart: string;
  seenAt: string;
}

/** Sends the protocol's own cancel request, which also works behind a pooler. `unused` is a client that is not connected. */
export async function cancelStatement(unused: pg.Client, { processID, secretKey }: ClientInternals): Promise<void> {
  const { host, port, ssl } = unused;
  const { connection, sslNegotiation } = internalsOf(unused);
  const send = () => connection.cancel(processID, secretKey);
  const closed = new Promise((resolve) => connection.on("end", resolve).on("error", resolve));
  if (!ssl) connection.on("connect", send);
  else if (sslNegotiation !== "direct") connection.on("connect", () => connection.requestSsl());
  connection.on("sslconnect", send);
  if (host.startsWith("/")) connection.connect(`${host}/.s.PGSQL.${port}`);
  else connection.connect(port, host);
  await settledWithin(TIMEOUT_MS, closed);
  connection.stream.destroy();
}

/** Ends a server process. If the network has gone silent, the server would otherwise keep its locks for hours. */
export async function terminateBackend(unused: pg.Client, { pid, serverStart, seenAt }: Backend): Promise<void> {
  const text = `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = $1
    AND extract(epoch FROM pg_postmaster_start_time())::text = $2 AND extract(epoch FROM backend_start) <= $3`;
  unused.on("error", () => {});
  await settledWithin(
    TIMEOUT_MS,
    unused
      .connect()
      .then(() => unused.query(text, [pid, serverStart, seenAt]))
      .then(() => unused.end()),
  );
  internalsOf(unused).connection.stream.destroy();
}
