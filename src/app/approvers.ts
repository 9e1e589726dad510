// Who may decide a waiting run.

import type { Identity } from "../catalog/caller.js";
import { actorId, ownerOf, parseOwner } from "../catalog/caller.js";
import type { Rule } from "../catalog/rules.js";
import { allows } from "../catalog/rules.js";

/** `none` cannot tell the run from one that does not exist. `watch` is its requester, where others decide. */
export type Standing = "decide" | "watch" | "none";

/** `owner` is the requester's key, from `ownerOf`. */
export function standingOf(caller: Identity, owner: string, approvers: Rule | undefined): Standing {
  const own = ownerOf(caller);
  if (own === owner) return approvers === undefined ? "decide" : "watch";
  const { tenant, isKeyedByClaims } = parseOwner(owner);
  // Unless both have an id, the approver could be the requester with other claims.
  const isColleague = actorId(caller) !== undefined && !isKeyedByClaims && parseOwner(own).tenant === tenant;
  return isColleague && allows(approvers, caller) ? "decide" : "none";
}
