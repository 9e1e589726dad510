// Turns the common flags into a configuration and a local caller.

import { openCore } from "../app/app.js";
import type { Config } from "../app/config.js";
import { findConfigFile, loadConfig } from "../app/config-file.js";
import type { Core } from "../app/core.js";
import { objectIn } from "../app/typed-json.js";
import { CallError, ConfigError } from "../base/errors.js";
import type { Identity } from "../catalog/caller.js";

export interface CommonFlags {
  config?: string;
  db?: string;
  openapi?: string;
  baseUrl?: string;
  demo?: boolean;
  readOnly?: boolean;
  actor?: string;
  tenant?: string;
  context?: string;
}

export interface Setup {
  config: Config;
  /** The caller that the flags name. */
  identity: Identity;
  /** `TIDELOCK_TOKEN`, which replaces those flags. */
  token?: string;
}

async function chooseConfig({
  config,
  db,
  openapi,
  baseUrl,
  demo,
}: CommonFlags): Promise<{ config: Config; caller?: Identity }> {
  if ([config, db ?? openapi, demo].filter((flag) => flag !== undefined).length > 1) {
    throw new ConfigError("Give only one of --config, --demo, and --db or --openapi.");
  }
  if (baseUrl && !openapi) throw new ConfigError("--base-url goes with --openapi.");
  if (demo) {
    // By URL, since the examples compile after the package that they import.
    const example = (await import(new URL("../examples/demo/config.js", import.meta.url).href)) as {
      demoConfig(): Config;
      defaultUser: Identity;
    };
    return { config: example.demoConfig(), caller: example.defaultUser };
  }
  if (db !== undefined || openapi !== undefined) {
    return {
      config: {
        sources: {
          ...(db !== undefined && { db: { sql: db } }),
          ...(openapi !== undefined && { api: { openapi, baseUrl } }),
        },
      },
    };
  }
  const file = config ?? findConfigFile();
  if (file === undefined)
    throw new ConfigError("There is no tidelock.yaml here. Give --config FILE, --db URL, --openapi FILE or --demo.");
  return { config: await loadConfig(file) };
}

export const namesCaller = ({ actor, tenant, context }: CommonFlags): boolean =>
  (actor ?? tenant ?? context) !== undefined;

export const identityIn = (flags: CommonFlags, fallback?: Identity): Identity => ({
  actor: objectIn("--actor", flags.actor) ?? fallback?.actor,
  tenant: flags.tenant ?? fallback?.tenant,
  context: objectIn("--context", flags.context),
});

export const tokenFor = (flags: CommonFlags): string | undefined =>
  namesCaller(flags) ? undefined : process.env.TIDELOCK_TOKEN?.trim() || undefined;

export async function readSetup(flags: CommonFlags): Promise<Setup> {
  const { config, caller } = await chooseConfig(flags);
  return {
    config: { ...config, readOnly: flags.readOnly || config.readOnly },
    identity: identityIn(flags, caller),
    token: tokenFor(flags),
  };
}

/** Says who the local caller is. A token is checked now, and again on every use, since it may expire. */
export async function localCaller({ config, identity, token }: Setup): Promise<() => Promise<Identity>> {
  if (!token) return async () => identity;
  if (!config.auth)
    throw new ConfigError("TIDELOCK_TOKEN is set, but the configuration has no `auth` to check it with.");
  const verify = (await import("../server/authenticate.js")).tokenVerifier(config.auth);
  await verify(token).catch((error: unknown) => {
    throw error instanceof CallError ? new ConfigError(`TIDELOCK_TOKEN: ${error.message}`) : error;
  });
  return () => verify(token);
}

export async function withApp(
  flags: CommonFlags,
  work: (core: Core, caller: Identity) => Promise<number>,
  log?: Config["log"],
): Promise<number> {
  const setup = await readSetup(flags);
  const caller = await (await localCaller(setup))();
  const core = await openCore({ ...setup.config, log: log ?? setup.config.log });
  return work(core, caller).finally(() => core.app.close());
}
