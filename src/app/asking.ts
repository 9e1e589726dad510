// What is stored with a question, beside its pending writes, for the person who decides.

import type { PendingWrite } from "../base/errors.js";
import { truncate } from "../base/suggest.js";
import type { Identity } from "../catalog/caller.js";
import type { Run } from "../run/run.js";
import type { WriteSummary } from "../run/write.js";
import type { Approval } from "../store/approvals.js";
import { givenIn } from "./question.js";

const MAX_DESCRIPTION_LENGTH = 500;
const MAX_NAME_LENGTH = 100;

/** The rehearsal's writes that the question does not show, and that would commit with it. */
function ungatedWrites(rehearsed: WriteSummary[], pending: PendingWrite[]): { call: string; count: number }[] {
  const shown = new Map<string, number>();
  const add = (call: string, count: number) => shown.set(call, (shown.get(call) ?? 0) + count);
  for (const write of pending) {
    add(write.call, write.rows ?? 1);
    const cascaded = write.rows === undefined ? (write.changes?.slice(givenIn(write) ? 1 : 0) ?? []) : [];
    for (const { resource, action } of cascaded) add(`${resource}.${action}`, 1);
  }
  return rehearsed.flatMap(({ call, count, status }) => {
    const rest = count - (shown.get(call) ?? 0);
    return status === "rolled_back" && rest > 0 ? { call, count: rest } : [];
  });
}

export function displayNameOf({ actor }: Identity): string | undefined {
  const name = [actor?.name, actor?.email].find((each) => typeof each === "string" && each.trim());
  return name === undefined ? undefined : truncate(String(name), MAX_NAME_LENGTH);
}

export async function contextOfQuestion(
  { settings: { caller, catalog }, transaction }: Run,
  pending: PendingWrite[],
): Promise<Pick<Approval["content"], "ungated" | "callerName" | "descriptions">> {
  const descriptions: Record<string, string> = {};
  for (const call of new Set(pending.flatMap(({ call: path, changes }) => (changes ? [] : path)))) {
    const callable = await Promise.resolve(catalog.find(call, caller)).catch(() => undefined);
    if (callable) descriptions[call] = truncate(callable.describe(caller).description, MAX_DESCRIPTION_LENGTH);
  }
  return { ungated: ungatedWrites(transaction.summary(), pending), callerName: displayNameOf(caller), descriptions };
}
