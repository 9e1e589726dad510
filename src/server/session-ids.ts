// A session's id holds all that is needed to restore the session, so no replica has to remember it.

import { createHash, randomBytes } from "node:crypto";

/** It needs no secret: a forged id only gives its sender a session of their own, as `initialize` would. */
const ownerHashOf = (start: string, owner: string) =>
  createHash("sha256").update(`${start} ${owner}`).digest("base64url").slice(0, 22);

export function newSessionId(owner: string, canBeAsked: boolean): string {
  const start = `${randomBytes(16).toString("base64url")}.${Number(canBeAsked)}`;
  return `${start}.${ownerHashOf(start, owner)}`;
}

/** Undefined for an id that is not this caller's. */
export function readSessionId(id: string, owner: string): { canBeAsked: boolean } | undefined {
  const [, start = "", asks, hash] = /^([\w-]{22}\.([01]))\.([\w-]{22})$/.exec(id) ?? [];
  return hash === ownerHashOf(start, owner) ? { canBeAsked: asks === "1" } : undefined;
}
