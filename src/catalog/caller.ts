// Who a script runs as, and how settings refer to them with `$actor`, `$tenant` and `$context`.

import { createHash } from "node:crypto";
import { type Fields, isRecord, ownValue, stringifyJson } from "../base/json.js";
import { compareText, matchesGlob } from "../base/names.js";

/**
 * Types the actor and the context for a whole application:
 *
 * ```ts
 * declare module "tidelock" {
 *   interface Register { actor: User; context: { locale: string } }
 * }
 * ```
 */
// biome-ignore lint/suspicious/noEmptyInterface: applications add its members
export interface Register {}

type Registered<Key extends string> = Register extends Record<Key, infer Type> ? Type : Fields;

/** An identity as an action gets it. What the application has registered is not optional there. */
export type RegisteredIdentity = Identity & Pick<Register, keyof Register & ("actor" | "context")>;

/** Who a script runs as. None of it enters the VM, except through the configured `globals`. */
export interface Identity {
  actor?: Registered<"actor">;
  tenant?: string | number;
  /** Values for backends, such as the caller's own API token. */
  context?: Registered<"context">;
  /** The token that the caller signed in with. It goes only to the token endpoint of a source with `token_exchange`. */
  token?: string;
}

/** An identity, and the limits on what its scripts may call. */
export interface Caller extends Identity {
  /** Refuses every write. */
  readOnly?: boolean;
  /** Globs of callable paths; all others are hidden. */
  only?: readonly string[];
}

export const isInScope = (caller: Caller, path: string): boolean =>
  !caller.only || caller.only.some((pattern) => matchesGlob(pattern, path));

const REFERENCE = String.raw`\$(?:tenant\b|(?:actor|context)(?:\.[\w-]+)+)`;
const WHOLE_REFERENCE = new RegExp(`^${REFERENCE}$`);
const ANY_REFERENCE = new RegExp(REFERENCE, "g");

export const isReference = (value: unknown): value is string =>
  typeof value === "string" && WHOLE_REFERENCE.test(value);

export const referencesIn = (template: string): string[] => template.match(ANY_REFERENCE) ?? [];

/** The value at a dotted path. A null counts as missing. */
export function valueAt(root: unknown, path: string): unknown {
  let value = root;
  for (const key of path.split(".")) value = isRecord(value) ? ownValue(value, key) : undefined;
  return value ?? undefined;
}

/** A configured value, or the caller's attribute where it is `$actor.id`, `$tenant` or `$context.name`. */
export const resolveValue = (value: unknown, caller: Identity): unknown =>
  isReference(value) ? valueAt(caller, value.slice(1)) : value;

/** Fills every reference in a text, or gives undefined when the caller lacks one. */
export function fillTemplate(template: string, caller: Identity): string | undefined {
  let complete = true;
  const filled = template.replace(ANY_REFERENCE, (reference) => {
    const value = resolveValue(reference, caller);
    if (value === undefined || value === "" || typeof value === "object") complete = false;
    return complete ? String(value) : "";
  });
  return complete ? filled : undefined;
}

export function actorId({ actor }: Identity): string | undefined {
  const id = actor?.id;
  return id === undefined || id === null || typeof id === "object" ? undefined : String(id);
}

// Claims that change when a token is refreshed, and so do not identify the person.
const PER_TOKEN_CLAIMS = new Set(["iat", "exp", "nbf", "jti"]);

/** A key for the actor and tenant together. State, runs and sessions belong to it, and limits are counted by it. */
export function ownerOf(caller: Identity): string {
  const tenant = caller.tenant === undefined || caller.tenant === null ? null : String(caller.tenant);
  const id = actorId(caller);
  if (id !== undefined || !caller.actor) return JSON.stringify([tenant, id ?? null]);
  const claims = Object.entries(caller.actor)
    .filter(([name]) => !PER_TOKEN_CLAIMS.has(name))
    .sort(([a], [b]) => compareText(a, b));
  return JSON.stringify([tenant, null, createHash("sha256").update(stringifyJson(claims)).digest("hex")]);
}

/** Reads a key of `ownerOf`. */
export function parseOwner(owner: string): { tenant: string | null; isKeyedByClaims: boolean } {
  const [tenant, , digest] = JSON.parse(owner) as [string | null, string | null, string?];
  return { tenant, isKeyedByClaims: digest !== undefined };
}
