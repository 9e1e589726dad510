// Who may decide a waiting run.

import type { Identity } from "../catalog/caller.js";
import { actorId, ownerOf } from "../catalog/caller.js";
import type { Rule } from "../catalog/rules.js";
import { allows } from "../catalog/rules.js";

/** `none` cannot tell the run from one that does not exist. `watch` is its requester, where others decide. */
export type Standing = "decide" | "watch" | "none";

const tenantOf = (owner: string): unknown => (JSON.parse(owner) as unknown[])[0];

/** The key of an actor who has no id ends in a digest of its claims. */
const lacksId = (owner: string): boolean => (JSON.parse(owner) as unknown[]).length > 2;

/** `owner` is the requester's key, from `ownerOf`. */
export function standingOf(caller: Identity, owner: string, approvers: Rule | undefined): Standing {
  const own = ownerOf(caller);
  if (own === owner) return approvers === undefined ? "decide" : "watch";
  // Unless both have an id, the approver could be the requester with other claims.
  const isColleague = actorId(caller) !== undefined && !lacksId(owner) && tenantOf(own) === tenantOf(owner);
  return isColleague && allows(approvers, caller) ? "decide" : "none";
}

export const isOfTenant = (owner: string, tenant: string | number): boolean => tenantOf(owner) === String(tenant);
