// Where the tokens of callers' own accounts are kept, and where a caller is sent to sign in.

import { CallError } from "../base/errors.js";
import { once } from "../base/memo.js";
import { quote } from "../base/suggest.js";
import { actorId, ownerOf } from "../catalog/caller.js";
import type { PerCallerSupport } from "../sources/oauth/caller-accounts.js";
import type { Store } from "../store/store.js";
import type { Settings } from "./config.js";

/** Both are asked only after the app has opened. `pageUrl` is that of the approvals page, which stands beside ours. */
export function perCallerSupportFor(
  { auth }: Pick<Settings, "auth">,
  store: () => Store | undefined,
  pageUrl: () => string | undefined,
): PerCallerSupport {
  const secret = typeof auth?.browser === "object" ? auth.browser.secret : undefined;
  return {
    vault: once(async () => {
      const [{ Vault }, { LocalStorage }] = await Promise.all([
        import("../sources/oauth/vault.js"),
        import("../sources/oauth/local-storage.js"),
      ]);
      return new Vault((secret && store()?.secrets) || new LocalStorage(), secret);
    }),
    ownerOf(source, caller) {
      if (!auth || actorId(caller) !== undefined) return ownerOf(caller);
      throw new CallError(
        "forbidden",
        `${quote(source)} is kept apart for each caller, and this caller has no \`actor.id\`.`,
      );
    },
    urlFor(source) {
      const base = pageUrl();
      return base && new URL(`connect/${source}`, base).href;
    },
  };
}
