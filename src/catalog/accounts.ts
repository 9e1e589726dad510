// What a source offers when each caller signs in to its backend for themselves, and what it needs for that.

import type { Caller } from "./caller.js";

export interface Accounts {
  /** Rejects with `sign_in_required`, which says how, unless the caller has signed in. */
  assertSignedIn(caller: Caller): Promise<void>;
  /** Returns the URL at which this caller signs in. It leads back to `redirectUri`. */
  begin(caller: Caller, redirectUri: string): Promise<string>;
  /** Takes the query that the browser came back with. It must be from this same caller's latest `begin`. */
  finish(caller: Caller, query: URLSearchParams): Promise<void>;
  /** Forgets the caller's tokens, and tells whether there were any. */
  signOut(caller: Caller): Promise<boolean>;
  /** Waits for the renewals under way, whose new refresh tokens would be lost with the store. */
  finishRenewals(): Promise<void>;
}

/** Texts by key, which several processes may share. */
export interface SecretStorage {
  read(key: string): Promise<string | undefined>;
  /** Sets or removes a text, unless it is no longer `expected`. Tells whether it did. */
  replace(key: string, expected: string | undefined, text: string | undefined): Promise<boolean>;
}
