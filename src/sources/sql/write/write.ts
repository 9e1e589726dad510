import { CallError } from "../../../base/errors.js";
import type { Fields } from "../../../base/json.js";
import { DatabaseError } from "../../../database/database.js";
import { explain } from "../faults.js";
import type { Resource } from "../schema/model.js";
import { Channel } from "../session/channel.js";
import { remove, update } from "./change.js";
import { create } from "./create.js";
import { type RecordInput, writableFields } from "./input.js";
import type { Write, WriteAction, Writing } from "./writing.js";

const WRITES: Record<WriteAction, Write> = { create, update, delete: remove };

export interface WriteSettings {
  /** Some write of the source needs approval. */
  describes: boolean;
  showsTriggerErrors: boolean;
}

/** Makes one write in the script's transaction. */
export async function writeRecord(
  { access, session, context, guise }: Channel,
  resource: Resource,
  action: WriteAction,
  item: RecordInput,
  { describes, showsTriggerErrors }: WriteSettings,
): Promise<Fields | undefined> {
  try {
    return await session.write(context, async (transaction) => {
      const change = { place: session.database.identity, table: resource.table.sqlName, action };
      if (action !== "create") context.assertCurrent(session.outdated, change, resource.path);
      const channel = new Channel(access, session, context, guise, transaction.execute);
      session.hasDeleted ||= action === "delete";
      const writing: Writing = { channel, resource, describes, tentatively: transaction.atomically };
      return (await WRITES[action](writing, [item]))[0];
    });
  } catch (error) {
    if (error instanceof DatabaseError && error.fault === "locked" && session.mayBlockItself)
      throw new CallError("conflict", `This script has already changed this ${resource.path} through another source.`);
    const known = new Set([...access.fields(resource).values(), ...writableFields(access, resource, action)]);
    const fields = [...known].filter((field) => field !== resource.tenant);
    throw explain(
      error,
      session.database,
      {
        resource,
        fields,
        key: [...item.key.values()],
        isDelete: action === "delete",
      },
      showsTriggerErrors,
    );
  }
}
