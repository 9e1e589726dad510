// The key-value data behind `state` and `scripts`, with optimistic concurrency.

import { randomUUID } from "node:crypto";
import { CallError } from "../base/errors.js";
import { compareText } from "../base/names.js";
import { quote } from "../base/suggest.js";
import type { CallContext } from "../catalog/callable.js";
import { ownerOf } from "../catalog/caller.js";
import type { Limits } from "../catalog/limits.js";
import type { TransactionParticipant } from "../catalog/participant.js";
import { RetryableConflict } from "../catalog/participant.js";
import type { DriverTransaction, Row } from "../database/database.js";
import { type Sql, sql } from "../database/sql.js";
import type { StoreClient } from "./client.js";
import { pack, unpack } from "./codec.js";
import { storeSupportOf } from "./migrations.js";

export type Namespace = "state" | "scripts";

/** The database id of the key-value data in read sets and write sets. */
export const STORE = "store";

/** A value in its stored form. `content` is absent if the key does not exist. */
interface Stored {
  version?: string;
  content?: string;
}

interface Change {
  namespace: Namespace;
  name: string;
  content?: string;
}

const sizeOf = (name: string, content: string) => Buffer.byteLength(name) + Buffer.byteLength(content);

export async function readNamespace(
  query: (statement: Sql) => Promise<Row[]>,
  owner: string,
  namespace: Namespace,
  name?: string,
): Promise<Map<string, Stored>> {
  const only = name === undefined ? sql`` : sql`AND name = ${pack(name)}`;
  const rows = await query(
    sql`SELECT name, version, content FROM tidelock_values WHERE owner = ${owner} AND shelf = ${namespace} ${only}`,
  );
  return new Map(
    rows.map(([key, version, content]) => [
      unpack<string>(key),
      { version: String(version), content: String(content) },
    ]),
  );
}

/**
 * One script's reads and writes of its caller's state and saved scripts. Writes are buffered until the script ends,
 * since the run log must be able to commit meanwhile, and on SQLite an open transaction would block it.
 */
export class KeyValueTransaction implements TransactionParticipant {
  private readonly owner: string;
  private readonly limits: Limits;
  private readonly signal: AbortSignal;
  /** The version of each key that the script first read. */
  private readonly seen = { state: new Map<string, Stored>(), scripts: new Map<string, Stored>() };
  /** The namespaces that the script has listed, and so has also read which keys are absent. */
  private readonly listed = new Set<Namespace>();
  private readonly sizes: Partial<Record<Namespace, Promise<Map<string, number>>>> = {};
  private readonly changes: Change[] = [];
  private readonly savepoints = new Map<number, number>();
  private latest = { state: new Map<string, Change>(), scripts: new Map<string, Change>() };
  private connection: DriverTransaction | undefined;

  constructor(
    private readonly client: StoreClient,
    context: CallContext,
  ) {
    this.signal = context.signal;
    this.owner = ownerOf(context.caller);
    this.limits = context.limits;
  }

  get isFile(): boolean {
    return this.client.database.isFile;
  }

  async get(namespace: Namespace, name: string): Promise<unknown> {
    if (!this.latest[namespace].has(name) && !this.seen[namespace].has(name) && !this.listed.has(namespace)) {
      const stored = (await readNamespace(this.client.query, this.owner, namespace, name)).get(name);
      if (!this.seen[namespace].has(name)) this.seen[namespace].set(name, stored ?? {});
    }
    const { content } = this.latest[namespace].get(name) ?? this.seen[namespace].get(name) ?? {};
    return content === undefined ? undefined : unpack(content);
  }

  async list(namespace: Namespace): Promise<[name: string, value: unknown][]> {
    const seen = this.seen[namespace];
    for (const [name, stored] of this.listed.has(namespace)
      ? []
      : await readNamespace(this.client.query, this.owner, namespace))
      if (!seen.has(name)) seen.set(name, stored);
    this.listed.add(namespace);
    return [...new Map<string, { content?: string }>([...seen, ...this.latest[namespace]])]
      .filter(([, { content }]) => content !== undefined)
      .sort(([a], [b]) => compareText(a, b))
      .map(([name, { content }]) => [name, unpack(content)]);
  }

  /** An undefined value deletes. */
  async set(context: CallContext, namespace: Namespace, name: string, value: unknown): Promise<void> {
    await context.scope.enter(this);
    const change = { namespace, name, content: value === undefined ? undefined : pack(value) };
    this.sizes[namespace] ??= this.storedSizes(this.client.query, namespace);
    if (change.content !== undefined)
      this.assertRoom(namespace, await this.sizes[namespace], [...this.latest[namespace].values(), change]);
    // An overwritten value is needed only if a savepoint could roll back to it.
    const earlier = this.changes.findLastIndex((each) => each.namespace === namespace && each.name === name);
    if (earlier >= Math.max(0, ...this.savepoints.values())) this.changes.splice(earlier, 1);
    this.changes.push(change);
    this.latest[namespace].set(name, change);
    context.recordWrite([{ databaseId: STORE, table: namespace, action: "update" }]);
  }

  async savepoint(level: number): Promise<void> {
    this.savepoints.set(level, this.changes.length);
  }

  async endSavepoint(level: number, keep: boolean): Promise<void> {
    const length = this.savepoints.get(level);
    this.savepoints.delete(level);
    if (keep || length === undefined) return;
    this.changes.length = length;
    this.latest = { state: new Map(), scripts: new Map() };
    for (const change of this.changes) this.latest[change.namespace].set(change.name, change);
  }

  async prepare(): Promise<void> {
    if (this.changes.length) await this.client.run("write", (signal) => this.apply(signal), { signal: this.signal });
  }

  async commit(signal: AbortSignal): Promise<void> {
    const { connection } = this;
    if (!connection || signal.aborted) return signal.throwIfAborted();
    this.connection = undefined;
    await this.client.run("write", (each) => connection.commit(each), { signal, isScriptCommit: true });
  }

  async rollback(): Promise<void> {
    const { connection } = this;
    this.connection = undefined;
    await connection?.rollback();
  }

  private async apply(signal: AbortSignal): Promise<void> {
    const {
      owner,
      client: { database },
    } = this;
    const connection = await database.begin({ signal });
    const query = (statement: Sql) => connection.query(statement, signal);
    this.connection = connection;
    await storeSupportOf(database).lock(query, owner);
    for (const namespace of ["state", "scripts"] as const) {
      const changes = [...this.latest[namespace].values()];
      if (changes.some((change) => change.content !== undefined))
        this.assertRoom(namespace, await this.storedSizes(query, namespace), changes);
      for (const { name, content } of changes) {
        const [removed] = await query(
          sql`DELETE FROM tidelock_values WHERE owner = ${owner} AND shelf = ${namespace} AND name = ${pack(name)} RETURNING version`,
        );
        const seen = this.seen[namespace].get(name);
        if ((seen || this.listed.has(namespace)) && seen?.version !== removed?.[0]) {
          throw new RetryableConflict(quote(name), `${STORE} ${owner}`);
        }
        if (content === undefined) continue;
        await query(sql`INSERT INTO tidelock_values (owner, shelf, name, version, size, content)
          VALUES (${owner}, ${namespace}, ${pack(name)}, ${randomUUID()}, ${sizeOf(name, content)}, ${content})`);
      }
    }
  }

  private async storedSizes(
    query: (statement: Sql) => Promise<Row[]>,
    namespace: Namespace,
  ): Promise<Map<string, number>> {
    const rows = await query(
      sql`SELECT name, size FROM tidelock_values WHERE owner = ${this.owner} AND shelf = ${namespace}`,
    );
    return new Map(rows.map(([name, size]) => [unpack<string>(name), Number(size)]));
  }

  private assertRoom(namespace: Namespace, stored: Map<string, number>, changes: Change[]): void {
    const sizes = new Map(stored);
    for (const { name, content } of changes)
      content === undefined ? sizes.delete(name) : sizes.set(name, sizeOf(name, content));
    const { stateKeys, stateBytes } = this.limits;
    if (sizes.size <= stateKeys && [...sizes.values()].reduce((sum, size) => sum + size, 0) <= stateBytes) return;
    throw new CallError(
      "too_large",
      `${quote(namespace)} holds at most ${stateKeys} entries and ${stateBytes} bytes for you. Delete some first.`,
    );
  }
}
