// The error types: `CallError` for what a script may see, and `ConfigError` for the engineer who sets Tidelock up.

import { randomUUID } from "node:crypto";
import type { Fields } from "./json.js";
import type { Logger } from "./logger.js";

const CODES = {
  invalid: [
    "required",
    "invalid_input",
    "unknown_field",
    "invalid_filter",
    "invalid_sort",
    "invalid_query",
    "not_found",
    "conflict",
  ],
  forbidden: ["forbidden", "read_only", "approval_required", "approval_declined", "sign_in_required"],
  script: ["syntax_error", "runtime_error", "unknown_callable", "invalid_result"],
  limit: ["timeout", "cpu_limit", "memory_limit", "call_limit", "too_many_rows", "too_large", "busy", "cancelled"],
  backend: ["upstream_error", "unavailable", "internal"],
} as const;

export type ErrorClass = keyof typeof CODES;
/** Why a call or a script failed, such as `not_found`. */
export type ErrorCode = (typeof CODES)[ErrorClass][number];

const CLASS_OF = new Map<string, ErrorClass>(
  (Object.keys(CODES) as ErrorClass[]).flatMap((name) => CODES[name].map((code) => [code, name] as const)),
);

export const ERROR_CODES = [...CLASS_OF.keys()];

export const isErrorCode = (code: unknown): code is ErrorCode => typeof code === "string" && CLASS_OF.has(code);

/** One thing wrong with a call's input. */
export interface Problem {
  code: ErrorCode;
  message: string;
  fields: string[];
}

/** One row that a write changes, as far as its caller may read it. */
export interface Change {
  resource: string;
  action: "create" | "update" | "delete";
  key: Fields;
  /** The fields that an update changes, or the whole row of a delete or a create. */
  before?: Fields;
  after?: Fields;
}

/** A call that waits for a person. */
export interface PendingWrite {
  call: string;
  input: unknown;
  /** Set on a cascade: how many of its rows the caller may read. Its `input` is then that of the write that causes it. */
  rows?: number;
  /** Set on a database write. */
  changes?: Change[];
}

export interface ErrorDetails {
  errors?: Problem[];
  line?: number;
  /** The HTTP status of an `upstream_error`. */
  status?: number;
  body?: unknown;
  /** The id to resume, on `approval_required`. */
  run?: string;
  pending?: PendingWrite[];
  /** Where a person decides on `approval_required`, or signs in on `sign_in_required`. It grants nothing by itself. */
  url?: string;
}

/** An error as scripts and answers show it. */
export interface ErrorInfo extends ErrorDetails {
  class: ErrorClass;
  code: ErrorCode;
  message: string;
}

/** A failure whose message is meant for the script. The text of any other exception goes only to the log. */
export class CallError extends Error {
  override readonly name = "CallError";

  constructor(
    readonly code: ErrorCode,
    message: string,
    readonly details: ErrorDetails = {},
  ) {
    super(message);
  }

  /** A copy of the same class, with another message and more details. */
  reworded(message: string, details?: ErrorDetails): CallError {
    return Object.setPrototypeOf(
      new CallError(this.code, message, { ...this.details, ...details }),
      Object.getPrototypeOf(this),
    );
  }

  toJSON(): ErrorInfo {
    return { class: CLASS_OF.get(this.code) ?? "backend", code: this.code, message: this.message, ...this.details };
  }
}

/** The request may have reached the backend, so the outcome of a write is unknown. */
export class LostReplyError extends CallError {}

/** The same call may succeed later. Only the run knows whether a retry is safe, so the message gives no advice. */
export class TransientError extends CallError {}

export function fieldError(code: ErrorCode, message: string, ...fields: string[]): CallError {
  return new CallError(code, message, { errors: [{ code, message, fields }] });
}

const MAX_PROBLEMS = 10;

/** Throws the problems as one error, so that they can all be fixed at once. */
export function rejectProblems(problems: Problem[]): void {
  const errors = problems.slice(0, MAX_PROBLEMS);
  // A misspelled key also makes the right one missing, so report the misspelling first.
  errors.sort((a, b) => Number(b.code === "unknown_field") - Number(a.code === "unknown_field"));
  if (errors[0]) throw new CallError(errors[0].code, errors.map((each) => each.message).join(" "), { errors });
}

export function fromInfo({ class: _class, code, message, ...details }: ErrorInfo): CallError {
  return new CallError(code, message, details);
}

/** A mistake in configuration or usage, for the engineer who sets Tidelock up. */
export class ConfigError extends Error {
  override readonly name = "ConfigError";
}

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

/** Logs an unexpected exception, and returns a generic error that names the log entry. */
export function internalError(logger: Logger, error: unknown, fields: Fields): CallError {
  const id = randomUUID().slice(0, 8);
  logger.error(
    { id, ...fields, error: messageOf(error), stack: error instanceof Error ? error.stack : undefined },
    "internal error",
  );
  return new CallError("internal", `Something went wrong on the server. Its log has the details under id ${id}.`);
}
