import { type CallError, TransientError } from "../base/errors.js";
import { formatList, quote } from "../base/suggest.js";
import type { WriteSummary } from "./write.js";

/** Adds to a run's error whether the script may be sent again. That depends only on what became of its writes. */
export function withRetryAdvice(error: CallError, writes: WriteSummary[]): CallError {
  const advise = (advice: string) => error.reworded(`${error.message} ${advice}`);
  const unknown = writes.filter(({ status }) => status === "unknown").map(({ call }) => quote(call));
  if (unknown.length)
    return advise(`It is unknown whether ${formatList(unknown)} took effect: check before repeating it.`);
  if (error.code === "approval_required" || error.toJSON().class === "script") return error;
  if (writes.some(({ status }) => status === "committed"))
    return advise("`writes` shows what went out. Do not send the same script again: it would repeat that.");
  return error instanceof TransientError ? advise("Nothing was written. Try again in a moment.") : error;
}
