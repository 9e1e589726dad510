import type { Awaitable } from "../../catalog/callable.js";
import type { Caller } from "../../catalog/caller.js";

/** One source's access tokens. */
export interface Tokens {
  /** All callers use one account. */
  readonly isShared: boolean;
  /** The same for callers who may share a token. Refuses one who can have none. */
  keyFor(caller: Caller): string;
  /** However many calls wait, the token endpoint is asked once. */
  get(caller: Caller): Promise<string>;
  /**
   * For a token that the backend has refused. `wasRenewed` says that it refused the one before too. Rejects if the
   * caller must now sign in again.
   */
  forget(caller: Caller, token: string, wasRenewed?: boolean): Awaitable<void>;
}
