// Turns a database's errors into errors that a script may see.

import { CallError, fieldError, LostReplyError, TransientError } from "../base/errors.js";
import { stringifyJson } from "../base/json.js";
import { quote, truncate } from "../base/suggest.js";
import { RetryableConflict } from "../catalog/participant.js";
import type { Database } from "../database/database.js";
import { DatabaseError } from "../database/database.js";
import type { Resource } from "./schema/model.js";

/** The write that the database refused. */
export interface RefusedWrite {
  resource?: Resource;
  /** The fields that the error is about, as far as this caller may know them. */
  fields?: string[];
  key?: unknown[];
  isDelete: boolean;
}

/** Translates a database error for a script. The driver's text can quote hidden rows, so it is dropped. */
export function toCallError(
  error: unknown,
  { id: databaseId }: Database,
  write?: RefusedWrite,
  showsRaised = false,
): unknown {
  if (!(error instanceof DatabaseError)) return error;
  const { reason } = error.details;
  const fields = write?.fields ?? [];
  const names = fields.map(quote).join(" and ");
  const record = write?.resource?.path ?? "record";
  switch (error.kind) {
    case "unique":
      return fieldError(
        "conflict",
        `Another ${record} already has ${names ? `this ${names}` : "these values"}.`,
        ...fields,
      );
    case "not_null":
      return fieldError(
        "required",
        names ? `${names} is required.` : `The ${record} lacks a required value.`,
        ...fields,
      );
    case "check":
      return fieldError(
        "invalid_input",
        `The database does not accept ${names ? `this ${names}` : "these values"} for a ${record}.`,
        ...fields,
      );
    case "foreign_key":
      return write?.isDelete
        ? new CallError("conflict", `Other records still refer to this ${record}. Delete or move them first.`)
        : fieldError("invalid_input", "The change would leave a reference to a record that does not exist.", ...fields);
    case "raised": {
      const cause = write
        ? `A trigger in the database refused this ${record}`
        : "A function in the database refused this read";
      return fieldError("invalid_input", showsRaised ? `${cause}: ${truncate(error.message, 1000)}` : `${cause}.`);
    }
    case "unsupported":
      return new CallError("unavailable", `The database cannot do this as it stands: ${truncate(error.message, 300)}.`);
    case "bad_value":
      return fieldError(
        "invalid_input",
        `A value is out of range for ${names || "its field"}, or not in the form that the field takes.`,
        ...fields,
      );
    case "too_complex":
      return new CallError(
        "too_large",
        "The query is too large for the database. Use fewer conditions, or less nesting.",
      );
    case "serialization_failure":
      return new RetryableConflict(
        `this ${record}`,
        stringifyJson([databaseId, write?.resource?.table.sqlName, write?.key]),
      );
    case "locked":
      return new RetryableConflict("the same data", databaseId);
    case "denied":
      return new CallError("forbidden", "The database does not permit this.");
    case "read_only":
      return new CallError("read_only", `The database takes no writes: ${reason}.`);
    case "timed_out":
      return new CallError("timeout", `The database stopped the work: ${reason}.`);
    case "resource_limit":
      return new CallError("too_large", `The database stopped the query: ${reason}. Ask for less.`);
    case "unavailable":
      return new TransientError("unavailable", `The database cannot be ${reason ? `used: ${reason}` : "reached"}.`);
    case "commit_unknown":
      return new LostReplyError(
        "unavailable",
        `The database did not confirm the commit${reason ? `: ${reason}` : ""}.`,
      );
    default:
      return error;
  }
}
