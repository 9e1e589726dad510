// Runs a create, update or delete in the script's transaction, and translates its errors.

import { CallError } from "../../base/errors.js";
import type { Fields } from "../../base/json.js";
import type { CallContext } from "../../catalog/callable.js";
import { DatabaseError } from "../../database/database.js";
import { KeyLookup, type Sql, WithSettings } from "../../database/sql.js";
import { toCallError } from "../errors.js";
import type { Resource } from "../schema/model.js";
import { hasReliableKey } from "../schema/model.js";
import { isTemporal } from "../schema/values.js";
import type { StatementExecutor } from "../transaction/executor.js";
import { ItemError, withItemNumber, writeBatch } from "./batch.js";
import type { Write, WriteAction, WriteContext } from "./context.js";
import { assertNotRaced, create, DuplicateKeyError } from "./create.js";
import type { WriteDialect } from "./dialect.js";
import { type RecordInput, writableFields } from "./input.js";
import { remove, update } from "./update-delete.js";

const WRITES: Record<WriteAction, Write> = { create, update, delete: remove };

const asKeyLookup = (statement: Sql): Sql =>
  statement instanceof WithSettings
    ? new WithSettings(new KeyLookup(statement), statement.sessionSettings)
    : new KeyLookup(statement);

export interface WriteSettings {
  writeDialect: WriteDialect;
  /** Whether any write of the source needs approval. */
  needsFullRows: boolean;
  showsTriggerErrors: boolean;
}

/** Runs the writes of one callable in the script's transaction. */
export class Writer {
  constructor(
    private readonly resource: Resource,
    private readonly action: WriteAction,
    private readonly settings: WriteSettings,
  ) {}

  async one(executor: StatementExecutor, item: RecordInput): Promise<Fields | undefined> {
    const [record] = await this.inTransaction(executor, [item], (writeContext) =>
      WRITES[this.action](this.asKeyLookups(writeContext), [item]),
    );
    return record;
  }

  async many(executor: StatementExecutor, items: RecordInput[]): Promise<(Fields | true)[]> {
    const { action } = this;
    if (items.length === 0) return [];
    const records = await this.inTransaction(executor, items, (writeContext) =>
      writeBatch(writeContext, action, WRITES[action], items),
    );
    return records.map((record) => record ?? true);
  }

  private asKeyLookups(writeContext: WriteContext): WriteContext {
    const { executor } = writeContext;
    return hasReliableKey(this.resource)
      ? { ...writeContext, executor: executor.through((statement) => executor.send(asKeyLookup(statement))) }
      : writeContext;
  }

  private async inTransaction(
    outer: StatementExecutor,
    items: RecordInput[],
    work: (writeContext: WriteContext) => Promise<(Fields | undefined)[]>,
  ): Promise<(Fields | undefined)[]> {
    const { unitOfWork, context, budget } = outer;
    const { resource, action, settings } = this;
    const change = { databaseId: unitOfWork.database.id, table: resource.table.sqlName, action };
    try {
      const records = await unitOfWork.write(context, (transaction) => {
        if (action !== "create") context.assertCurrent(unitOfWork.outdatedReads, change, resource.path);
        const executor = outer.through((statement) => transaction.execute(statement, budget));
        const writeContext = { ...settings, executor, resource, inSavepoint: transaction.atomically };
        unitOfWork.hasDeleted ||= action === "delete";
        return transaction
          .atomically(() => work(writeContext))
          .catch(async (error: unknown) => {
            const cause = error instanceof ItemError ? error.cause : error;
            if (cause instanceof DuplicateKeyError) await assertNotRaced(writeContext, cause, change);
            throw error;
          });
      });
      this.recordTimestamps(context, records);
      return records;
    } catch (error) {
      if (!(error instanceof ItemError)) throw this.explained(error, outer, items[0]);
      throw withItemNumber(this.explained(error.cause, outer, items[error.index]), error.index);
    }
  }

  private recordTimestamps({ generated }: CallContext, records: (Fields | undefined)[]): void {
    const { table, fields } = this.resource;
    for (const { name, column, onUpdate } of fields.values()) {
      const mayBeStamped = table.hasTriggers && (isTemporal(column) || column.mayBeDate);
      if (!onUpdate && !column.changesOnUpdate && !mayBeStamped) continue;
      for (const record of records) if (record?.[name] !== undefined) generated.addTimestamp(record[name]);
    }
  }

  private explained(error: unknown, { access, unitOfWork }: StatementExecutor, item: RecordInput | undefined): unknown {
    const { resource, action, settings } = this;
    unitOfWork.monitor.failed(error, "write");
    if (error instanceof DatabaseError && error.kind === "locked" && unitOfWork.mayBlockItself)
      return new CallError("conflict", `This script has already changed this ${resource.path} through another source.`);
    const known = new Set([...access.fields(resource).values(), ...writableFields(access, resource, action)]);
    const columns = error instanceof DatabaseError ? settings.writeDialect.violatedColumns(error, resource.table) : [];
    const fields = [...known]
      .filter((field) => field !== resource.tenant && columns.includes(field.column.name))
      .map(({ name }) => name);
    const refused = { resource, fields, key: item && [...item.key.values()], isDelete: action === "delete" };
    return toCallError(error, unitOfWork.database, refused, settings.showsTriggerErrors);
  }
}
