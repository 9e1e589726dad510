// Runs a declaration on one page: says how to ask for the next, or why there is none.

import { quote } from "../../base/suggest.js";
import type { Declared } from "./config.js";
import { squashed } from "./conventions.js";
import { asCount, isBlank, valueIn } from "./envelope.js";
import { promises } from "./infer.js";
import { givenFor } from "./inputs.js";
import { idsOf } from "./repeats.js";
import type { ByInput, Outcome, Step } from "./step.js";

const lacking = (path: string): Outcome => ({ fault: `has no ${quote(path)}, which \`paging\` names.` });

/** Nothing leads on, which is the end unless the reply says otherwise. */
function end(step: Step): Outcome {
  const leadsOn = step.items.length > 0 && !!step.envelope.pointer && !step.hasReachedTotal;
  // A total may count what the caller cannot see, so the operator's word outranks it.
  const saysMore = step.more ?? (!step.list.declared && (step.isShort || leadsOn));
  return saysMore
    ? { fault: "says that it has more items, but does not give them. The operator can set `paging`." }
    : undefined;
}

/** A last page may leave its token out, so a path that is not there is a fault only where more plainly follow. */
const endWithout = (step: Step, path: string, value: unknown): Outcome =>
  value === undefined && !step.before && (step.isShort || step.envelope.pointer) ? lacking(path) : end(step);

function byCursor(step: Step, { input, from }: NonNullable<Declared["cursor"]>): Outcome {
  const isOfItem = from.startsWith("last.");
  const value = isOfItem ? valueIn(step.items.at(-1), from.split(".").slice(1)) : step.envelope.at(from);
  if (isOfItem && step.more === false) return undefined;
  if (!isBlank(value)) return { by: isOfItem ? "lastId" : "cursor", input, value };
  return isOfItem && value === undefined && step.items.length > 0 ? lacking(from) : endWithout(step, from, value);
}

/** A short page is no end, since a server may give fewer than it is asked for. */
function byNumber(step: Step, next: ByInput, isPastLast = false): Outcome {
  const { envelope, items, more, list } = step;
  const hasSign = more || envelope.pointer;
  if (isPastLast || more === false || items.length === 0 || (!hasSign && step.hasReachedTotal)) return end(step);
  if (step.given > items.length || hasSign || step.isShort) return next;
  // Without ids, a second page could not be told from the first one sent again.
  if (step.mayCountPage && !idsOf(items)) return { assumption: "its total may count only one page" };
  const takesToken = list.found.textual?.name === next.input && promises(list.output, [squashed(next.input)]);
  const lacksToken = takesToken && !envelope.cursor && envelope.echoOf(next.input) === undefined;
  return { ...next, isCheck: envelope.total === items.length || lacksToken };
}

export function nextPage(step: Step, { next, cursor, offset, page, more }: Declared): Outcome {
  const { envelope, items, values } = step;
  if (more && step.more === false) return undefined;
  if (cursor) return byCursor(step, cursor);
  if (next) {
    const url = envelope.at(next);
    return isBlank(url) ? endWithout(step, next, url) : { by: "url", url: String(url) };
  }
  const { input } = offset ?? page ?? {};
  if (!input) return end(step);
  const given = asCount(givenFor(values, input));
  if (offset) {
    const echo = envelope.echoOf(input);
    const start = given ?? (echo === 1 && items.length > 1 ? 1 : step.firstOffset(input));
    const isProbe = (given ?? echo) === undefined && start === 0;
    return byNumber(step, { by: "offset", input, value: start + items.length, isProbe });
  }
  const { default: usual, minimum } = step.keywordsOf(input);
  const first = step.list.declared?.page && (page?.first ?? 1);
  const number = given ?? first ?? envelope.page ?? asCount(usual) ?? (minimum === 1 ? 1 : undefined);
  // Where pages count from 0, this asks for one too many, which is empty.
  const isPastLast = number !== undefined && !step.more && number >= (envelope.pages ?? Infinity);
  return byNumber(step, { by: "page", input, value: (number ?? 0) + 1, isProbe: number === undefined }, isPastLast);
}
