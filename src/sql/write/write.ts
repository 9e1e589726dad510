// Runs a create, update or delete in the script's transaction, and translates its errors.

import { CallError } from "../../base/errors.js";
import type { Fields } from "../../base/json.js";
import { DatabaseError } from "../../database/database.js";
import { KeyLookup, type Sql, WithSettings } from "../../database/sql.js";
import { toCallError } from "../errors.js";
import type { Resource } from "../schema/model.js";
import { hasReliableKey } from "../schema/model.js";
import type { StatementExecutor } from "../transaction/executor.js";
import { withItemNumber, writeBatch } from "./batch.js";
import type { Write, WriteAction, WriteContext } from "./context.js";
import { create } from "./create.js";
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
    const [record] = await this.inTransaction(executor, item, (writeContext) =>
      WRITES[this.action](this.routinely(writeContext), [item]),
    );
    return record;
  }

  async many(executor: StatementExecutor, items: RecordInput[]): Promise<(Fields | true)[]> {
    const { action } = this;
    const explained = (error: unknown, index: number) =>
      withItemNumber(this.explained(error, executor, items[index]), index);
    if (items.length === 0) return [];
    const records = await this.inTransaction(executor, items[0], (writeContext) =>
      writeBatch(writeContext, action, WRITES[action], items, explained),
    );
    return records.map((record) => record ?? true);
  }

  private routinely(writeContext: WriteContext): WriteContext {
    const { executor } = writeContext;
    return hasReliableKey(this.resource)
      ? { ...writeContext, executor: executor.through((statement) => executor.send(asKeyLookup(statement))) }
      : writeContext;
  }

  private async inTransaction<T>(
    outer: StatementExecutor,
    first: RecordInput | undefined,
    work: (writeContext: WriteContext) => Promise<T>,
  ): Promise<T> {
    const { unitOfWork, context } = outer;
    const { resource, action, settings } = this;
    try {
      return await unitOfWork.write(context, (transaction) => {
        const change = { databaseId: unitOfWork.database.identity, table: resource.table.sqlName, action };
        if (action !== "create") context.assertCurrent(unitOfWork.outdated, change, resource.path);
        const executor = outer.through(transaction.execute);
        unitOfWork.hasDeleted ||= action === "delete";
        return work({
          executor,
          resource,
          writeDialect: settings.writeDialect,
          needsFullRows: settings.needsFullRows,
          inSavepoint: transaction.atomically,
        });
      });
    } catch (error) {
      throw this.explained(error, outer, first);
    }
  }

  private explained(error: unknown, { access, unitOfWork }: StatementExecutor, item: RecordInput | undefined): unknown {
    const { resource, action, settings } = this;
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
