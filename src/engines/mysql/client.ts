// One connection to the server, with its session's settings. Each reply is counted as it arrives.

import { connect, type Socket } from "node:net";
import mysql, { type Connection, type FieldPacket, type ResultSetHeader } from "mysql2";
import { settledWithin } from "../../base/concurrency.js";
import { type MemoryBudget, parsedSize } from "../../base/memory.js";
import type { OwnQuery, OwnResult } from "../../catalog/own-sql.js";
import { DatabaseError, type OpenOptions, type Row } from "../../database/database.js";
import { sql } from "../../database/sql.js";
import { toDatabaseError } from "./errors.js";
import { decodeRow, lettersOf, Reply, type ReplyOptions } from "./reply.js";
import { DESCRIBE_SERVER, type Server, type Settings, START_SESSION, serverOf, sessionSettings } from "./session.js";
import { print } from "./statements.js";
import type { MysqlAddress } from "./url.js";

const CONNECT_MS = 5000;
const KILL_MS = 5000;
const IN_TRANSACTION = 1;
const COM_SET_OPTION = 0x1b;
const [MULTI_STATEMENTS_ON, MULTI_STATEMENTS_OFF] = [0, 1];

interface Packet {
  isEOF(): boolean;
  isError(): boolean;
  asError(encoding: string): Error;
  eofWarningCount(): number;
}

/** The parts of the driver's connection that its types leave out. They are why package.json pins its minor version. */
interface Internals {
  /** After the handshake, the TLS socket if there is one. */
  stream: Socket;
  serverStatus: number;
  handlePacket(packet?: Packet): void;
}

/** A packet is its length in three bytes, its number, the command, and here an option in two bytes. */
const setOptionPacket = (option: number) => Uint8Array.of(3, 0, 0, 0, COM_SET_OPTION, option, 0);

function socketFor({ host, port, socketPath }: MysqlAddress): Socket {
  const socket = socketPath ? connect(socketPath) : connect({ host, port, noDelay: true, keepAlive: true });
  // Node checks a certificate against this name. The driver gives it none for an IP address, so it would take "localhost".
  return Object.assign(socket, { _host: host });
}

export class MysqlClient {
  /** Why it cannot be used any more. */
  lostWith: DatabaseError | undefined;
  private readonly socket: Socket;
  private readonly connection: Connection & Internals;
  private readonly settings = new Map<string, string>();
  /** How the server lists it. The id alone may be another's after a restart. */
  private process: Row | undefined;
  private reply: Reply | undefined;
  private warningCount = 0;
  private resultsWithWarnings = 0;
  private allowsBatches = false;
  /** Takes the reply to a command that the driver does not have. */
  private onPacket: ((packet: Packet) => void) | undefined;
  private onData: ((chunk: Buffer) => void) | undefined;
  private onLost: ((error: unknown) => void) | undefined;

  constructor(private readonly address: MysqlAddress) {
    const { host, port, socketPath, user, password, database, tls = "off", files, mayFetchKey } = address;
    this.socket = socketFor(address);
    this.connection = mysql.createConnection({
      host,
      port,
      socketPath,
      user,
      password,
      database,
      stream: this.socket,
      ssl:
        tls === "off"
          ? undefined
          : { ...files, rejectUnauthorized: tls !== "unverified", verifyIdentity: tls === "host" },
      allowPublicKeyRetrieval: mayFetchKey,
      connectTimeout: CONNECT_MS,
      connectAttributes: { program_name: "tidelock" },
      flags: ["-LOCAL_FILES"],
      supportBigNumbers: true,
      trace: false,
    }) as Connection & Internals;
    this.connection.on("error", (error) => this.lose(error));
    // The driver drops the number of warnings that follows a query's rows, and its packets give it as a signed number.
    const { handlePacket } = this.connection;
    this.connection.handlePacket = (packet) => {
      if (packet && this.onPacket) return this.onPacket(packet);
      if (packet?.isEOF()) {
        this.warningCount = packet.eofWarningCount() & 0xffff;
        if (this.warningCount) this.resultsWithWarnings++;
      }
      handlePacket.call(this.connection, packet);
    };
  }

  /** Signs in and pins the session. Statements outside a transaction are read-only from then on. */
  async setUp(options: OpenOptions): Promise<Server> {
    await this.signIn();
    const durations: number[] = [];
    const timed = (statement: string) => {
      const sentAt = performance.now();
      return this.run(statement).finally(() => durations.push(performance.now() - sentAt));
    };
    await timed(START_SESSION);
    const description = await timed(DESCRIBE_SERVER);
    await timed("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY");
    // The shortest is the round trip. A longer one also has a wait in it.
    const server = serverOf(description, Math.min(...durations));
    await this.apply(sessionSettings(server, options));
    [this.process] = await this.run("SELECT ID, HOST FROM information_schema.PROCESSLIST WHERE ID = CONNECTION_ID()");
    return server;
  }

  /** Sends the settings that differ from the session's. */
  apply(settings: Settings): Promise<unknown> | undefined {
    const changed = Object.entries(settings).filter(([name, value]) => this.settings.get(name) !== value);
    if (changed.length === 0) return undefined;
    return this.run(`SET SESSION ${changed.map((pair) => pair.join(" = ")).join(", ")}`).then(() => {
      for (const [name, value] of changed) this.settings.set(name, value);
    });
  }

  start(text: string, options: ReplyOptions = {}): Reply {
    if (this.lostWith) throw this.lostWith;
    this.reply = new Reply(this.connection, text, options, () => this.warningCount);
    return this.reply;
  }

  async run(text: string, options?: ReplyOptions): Promise<Row[]> {
    return this.start(text, options).take(Infinity);
  }

  /** Whether the server takes several statements in one message. That is on only while batches follow each other. */
  allowBatches(allows: boolean): Promise<void> | undefined {
    if (allows === this.allowsBatches) return undefined;
    return new Promise((resolve, reject) => {
      if (this.lostWith) throw this.lostWith;
      this.onLost = reject;
      this.onPacket = (packet) => {
        this.onPacket = undefined;
        if (packet.isError()) {
          const error = toDatabaseError(packet.asError("utf8"));
          // A connection that would go on taking several statements must not be used again.
          return allows ? reject(error) : this.lose(error);
        }
        this.allowsBatches = allows;
        resolve();
      };
      this.connection.stream.write(setOptionPacket(allows ? MULTI_STATEMENTS_ON : MULTI_STATEMENTS_OFF));
    });
  }

  /** Gives the rows of each of several queries. A warning may mean a cut value, so then it gives none. */
  runBatch(texts: string[]): Promise<Row[][] | undefined> {
    const options = { sql: texts.join(";"), rowsAsArray: true, typeCast: false };
    const warned = this.resultsWithWarnings;
    return new Promise((resolve, reject) => {
      if (this.lostWith) throw this.lostWith;
      this.onLost = reject;
      this.connection.query(options, (error, rows, fields) => {
        if (error?.fatal) this.lose(error);
        if (error) return reject(toDatabaseError(error));
        const letters = (fields as unknown as FieldPacket[][]).map(lettersOf);
        if (this.resultsWithWarnings > warned || letters.length !== texts.length) return resolve(undefined);
        resolve(
          (rows as unknown as Row[][]).map((each, at) => each.map((row) => decodeRow(row, letters[at] as string))),
        );
      });
    });
  }

  /** Runs an application's statement as a prepared one, so that the server itself finds its parameters. */
  runOwn({ text, values, rowMode }: OwnQuery): Promise<OwnResult> {
    const options = { sql: text, values, rowsAsArray: rowMode === "array" };
    const command = /[a-z]+/i.exec(text)?.[0].toUpperCase();
    return new Promise((resolve, reject) => {
      if (this.lostWith) throw this.lostWith;
      this.connection.execute(options, (error, result: Row[] | ResultSetHeader | unknown, fields?: FieldPacket[]) => {
        if (error?.fatal) this.lose(error);
        if (!this.lostWith) this.connection.unprepare(options as unknown as string);
        if (error) return reject(toDatabaseError(error));
        if (Array.isArray(result)) return resolve({ rows: result, rowCount: result.length, command, fields });
        const { affectedRows, insertId } = result as ResultSetHeader;
        resolve({ rows: [], rowCount: affectedRows, command, insertId });
      });
    });
  }

  /** As the last statement that succeeded and gave no rows has said. */
  get wasInTransaction(): boolean {
    return !!(this.connection.serverStatus & IN_TRANSACTION);
  }

  async isInTransaction(): Promise<boolean> {
    await this.run("DO 0");
    return this.wasInTransaction;
  }

  /** Takes the bytes that arrive during the work from the budget, and rejects as soon as they do not fit. */
  metered<T>(budget: MemoryBudget, work: () => Promise<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      this.onData = (chunk) => {
        try {
          budget.take(parsedSize(chunk));
        } catch (error) {
          // Nothing more may reach the driver's parser, which would buffer a row of any size.
          this.connection.stream.removeAllListeners("data");
          reject(error);
        }
      };
      work().then(resolve, reject);
    }).finally(() => {
      this.onData = undefined;
    });
  }

  /** An idle connection does not keep the process alive. */
  setIdle(isIdle: boolean): void {
    this.socket[isIdle ? "unref" : "ref"]();
  }

  /** Ends an idle connection. */
  close(): void {
    if (!this.lostWith) this.connection.end();
    this.lostWith ??= new DatabaseError("unavailable", "the connection was closed");
    this.socket.unref();
    setTimeout(() => this.socket.destroy(), KILL_MS).unref();
  }

  /** Stops whatever the connection is doing. Closing the socket alone would leave its statement running, and its locks. */
  async discard(): Promise<void> {
    const [id, host] = this.process ?? [];
    this.process = undefined;
    this.lose(new DatabaseError("unavailable", "the connection was closed to stop a statement"));
    if (id === undefined) return;
    const spare = new MysqlClient(this.address);
    const kill = async () => {
      await spare.signIn();
      const listing = sql`SELECT ID FROM information_schema.PROCESSLIST WHERE ID = ${Number(id)} AND HOST = ${String(host)}`;
      if ((await spare.run(print(listing).text)).length) await spare.run(`KILL ${Number(id)}`);
    };
    await settledWithin(KILL_MS, kill());
    spare.close();
  }

  private async signIn(): Promise<void> {
    await new Promise((resolve, reject) => {
      this.onLost = reject;
      if (this.lostWith) reject(this.lostWith);
      this.connection.once("connect", resolve);
    });
    this.connection.stream.prependListener("data", (chunk: Buffer) => this.onData?.(chunk));
  }

  private lose(error: unknown): void {
    const { message, details } = toDatabaseError(error);
    this.lostWith ??= new DatabaseError("unavailable", message, details);
    if (this.reply?.hasEnded === false) {
      this.reply.end(this.lostWith);
      this.reply.skip();
    }
    this.onLost?.(this.lostWith);
    this.socket.destroy();
  }
}
