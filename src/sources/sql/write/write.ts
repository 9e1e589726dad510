// Runs a create, update or delete in the script's transaction, and translates its errors.

import { CallError } from "../../../base/errors.js";
import type { Fields } from "../../../base/json.js";
import { DatabaseError } from "../../../database/database.js";
import { Guised, Routine, type Sql } from "../../../database/sql.js";
import { explain } from "../faults.js";
import type { Resource } from "../schema/model.js";
import { isKeySure } from "../schema/model.js";
import type { Channel } from "../session/channel.js";
import { ofItem, writeBatch } from "./batch.js";
import { remove, update } from "./change.js";
import { create } from "./create.js";
import { type RecordInput, writableFields } from "./input.js";
import type { Write, WriteAction, Writing } from "./writing.js";

const WRITES: Record<WriteAction, Write> = { create, update, delete: remove };

const asRoutine = (statement: Sql): Sql =>
  statement instanceof Guised ? new Guised(new Routine(statement), statement.guise) : new Routine(statement);

export interface WriteSettings {
  /** Whether any write of the source needs approval. */
  describes: boolean;
  showsTriggerErrors: boolean;
}

/** Runs the writes of one callable in the script's transaction. */
export class Writer {
  constructor(
    private readonly resource: Resource,
    private readonly action: WriteAction,
    private readonly settings: WriteSettings,
  ) {}

  async one(channel: Channel, item: RecordInput): Promise<Fields | undefined> {
    const [record] = await this.inTransaction(channel, item, (writing) =>
      WRITES[this.action](this.routinely(writing), [item]),
    );
    return record;
  }

  async many(channel: Channel, items: RecordInput[]): Promise<(Fields | true)[]> {
    const { action } = this;
    const explained = (error: unknown, index: number) => ofItem(this.explained(error, channel, items[index]), index);
    if (items.length === 0) return [];
    const records = await this.inTransaction(channel, items[0], (writing) =>
      writeBatch(writing, action, WRITES[action], items, explained),
    );
    return records.map((record) => record ?? true);
  }

  private routinely(writing: Writing): Writing {
    const { channel } = writing;
    return isKeySure(this.resource)
      ? { ...writing, channel: channel.through((statement) => channel.send(asRoutine(statement))) }
      : writing;
  }

  private async inTransaction<T>(
    outer: Channel,
    first: RecordInput | undefined,
    work: (writing: Writing) => Promise<T>,
  ): Promise<T> {
    const { session, context } = outer;
    const { resource, action, settings } = this;
    try {
      return await session.write(context, (transaction) => {
        const change = { place: session.database.identity, table: resource.table.sqlName, action };
        if (action !== "create") context.assertCurrent(session.outdated, change, resource.path);
        const channel = outer.through(transaction.execute);
        session.hasDeleted ||= action === "delete";
        return work({ channel, resource, describes: settings.describes, tentatively: transaction.atomically });
      });
    } catch (error) {
      throw this.explained(error, outer, first);
    }
  }

  private explained(error: unknown, { access, session }: Channel, item: RecordInput | undefined): unknown {
    const { resource, action, settings } = this;
    if (error instanceof DatabaseError && error.fault === "locked" && session.mayBlockItself)
      return new CallError("conflict", `This script has already changed this ${resource.path} through another source.`);
    const known = new Set([...access.fields(resource).values(), ...writableFields(access, resource, action)]);
    const fields = [...known].filter((field) => field !== resource.tenant);
    const refused = { resource, fields, key: item && [...item.key.values()], isDelete: action === "delete" };
    return explain(error, session.database, refused, settings.showsTriggerErrors);
  }
}
