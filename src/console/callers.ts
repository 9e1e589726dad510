import { z } from "zod";
import type { Core } from "../app/core.js";
import { loggedCaller } from "../app/recorder.js";
import { objectIn } from "../app/typed-json.js";
import { ConfigError } from "../base/errors.js";
import type { Caller, Identity } from "../catalog/caller.js";
import { keyIdentity, requestAuthenticator } from "../server/authenticate.js";

/** A caller that the console offers by itself. */
export interface Preset {
  label: string;
  identify(): Promise<Identity>;
}

/** How the page names a caller. A preset's attributes and context stay here, since they may be credentials. */
export const callerSchema = z.union([
  z.strictObject({ preset: z.number().int() }),
  z.strictObject({ token: z.string().trim() }),
  z.strictObject({ actor: z.string(), tenant: z.string(), context: z.string() }),
]);

export type CallerName = z.output<typeof callerSchema>;

export class Callers {
  private readonly presets: Preset[];
  private readonly authenticate: ReturnType<typeof requestAuthenticator> | undefined;

  constructor(
    private readonly core: Core,
    given: Preset[],
  ) {
    const { auth } = core.settings;
    const keys = (auth?.apiKeys ?? []).map((key, index) => ({
      label: `API key ${index + 1}`,
      identify: async () => keyIdentity(key),
    }));
    const offered = [...given, ...keys];
    this.presets = offered.length ? offered : [{ label: "Anonymous", identify: async () => ({}) }];
    this.authenticate = auth && requestAuthenticator(auth);
  }

  /** One whose token has expired is still listed, and says so when it is used. */
  offered() {
    return Promise.all(
      this.presets.map(async ({ label, identify }, preset) => ({
        label,
        name: { preset },
        ...loggedCaller(await identify().catch(() => ({}))),
      })),
    );
  }

  /** A token is checked on every use, as the server would. */
  async resolve(name: CallerName): Promise<Caller> {
    return this.core.evaluator.callerOf(await this.identify(name));
  }

  private async identify(name: CallerName): Promise<Identity> {
    if ("token" in name) return this.verify(name.token);
    if ("actor" in name) {
      const [actor, tenant, context] = [name.actor, name.tenant, name.context].map((text) => text.trim() || undefined);
      return { actor: objectIn("The actor", actor), tenant, context: objectIn("The context", context) };
    }
    const preset = this.presets[name.preset];
    if (!preset) throw new ConfigError("There is no such caller. Reload the page.");
    return preset.identify();
  }

  private async verify(given: string): Promise<Identity> {
    if (!this.authenticate) throw new ConfigError("The configuration has no `auth` to check a token with.");
    const token = given.replace(/^Bearer\s+/i, "");
    const headers = { authorization: `Bearer ${token}` };
    const identity =
      /^[\x21-\x7e]+$/.test(token) && (await this.authenticate(new Request("http://localhost/mcp", { headers })));
    if (!identity) throw new ConfigError("That is no token. Paste a JWT or an API key, on one line.");
    return identity;
  }
}
