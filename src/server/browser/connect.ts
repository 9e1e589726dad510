// The routes at which a person links their own account with a source.
//
// The link names no person. The account goes to whoever is signed in to these pages, and only if that same person began
// the sign-in. So neither this link nor the provider's, sent to someone else, gives the sender their account.

import type { Context } from "hono";
import type { Core } from "../../app/core.js";
import type { Accounts } from "../../catalog/accounts.js";
import { actorId, type Identity } from "../../catalog/caller.js";
import { causeOf } from "../../sources/background-loader.js";
import type { Site } from "./site.js";

export function addConnectRoutes(site: Site, { catalog, listeners }: Core): void {
  type Step = (context: Context, accounts: Accounts, person: Identity, name: string) => Promise<Response>;

  const route = (suffix: string, step: Step) =>
    site.routes.get(site.route(`connect/:source{\\w+}${suffix}`), async (context) => {
      const name = context.req.param("source") ?? "";
      const person = await site.personOf(context, `connect/${name}`);
      if (person instanceof Response) return person;
      const { accounts } = catalog.sources.find((source) => source.name === name) ?? {};
      if (!accounts) return site.message(context, 404, "Not found", "There is no such source to sign in to.", person);
      if (actorId(person) === undefined)
        return site.message(context, 403, "Not connected", "Your sign-in has no id to link an account to.", person);
      return step(context, accounts, person, name).catch((error: unknown) => {
        listeners.logger.warn({ source: name, error: causeOf(error) }, "a sign-in to a source failed");
        const text = "Open the link again. If it fails again, the server's log has the cause.";
        return site.message(context, suffix ? 400 : 503, "Not connected", text, person);
      });
    });

  route("", async (context, accounts, person, name) =>
    context.redirect(await accounts.begin(person, site.urlOf(context, `connect/${name}/callback`).href)),
  );
  route("/callback", async (context, accounts, person, name) => {
    await accounts.finish(person, new URL(context.req.url).searchParams);
    return context.redirect(site.urlOf(context, `connect/${name}/done`).pathname, 303);
  });
  route("/done", async (context, accounts, person, name) => {
    await accounts.assertSignedIn(person);
    return site.message(
      context,
      200,
      "Connected",
      `Your assistant now reaches \`${name}\` as you. You can close this page.`,
      person,
    );
  });
}
