// Starts or connects to the server that scenarios run against.

import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { InMemoryTransport } from "@modelcontextprotocol/server";
import { openCore } from "../app/app.js";
import { type Config, configSchema } from "../app/config.js";
import { loadConfig } from "../app/config-file.js";
import { ConfigError } from "../base/errors.js";
import { validate } from "../base/validation.js";
import { VERSION } from "../base/version.js";
import type { Caller } from "../catalog/caller.js";
import { sql } from "../database/sql.js";
import { openDatabase, sqlitePath } from "../engines/index.js";
import type { RunMode } from "../run/mode.js";
import { NORMAL_RUN } from "../run/mode.js";
import { tokenVerifier } from "../server/authenticate.js";
import { createMcpServer } from "../server/mcp-server.js";
import { signToken } from "../server/tokens.js";
import type { Scenario } from "./scenario.js";

export interface TargetOptions {
  /** A configuration, or the path of one. With `url`, only its JWT secret is used, to sign for actors. */
  config?: Config | string;
  /** A running server's `/mcp`. */
  url?: string;
  /** Lets writes reach what is not a copy: database servers, APIs, actions, a running server. */
  allowWrites?: boolean;
  /** For scenarios that name no caller. */
  caller?: Caller;
  token?: string;
}

/** The server under test. */
export interface Target {
  connect(scenario: Scenario): Promise<Client>;
  /** Whether the harness must ask for a dry run itself. */
  readonly needsDryRun: boolean;
  close(): Promise<void>;
}

/** SQLite files are copied for a test. Whatever else a script writes is rolled back or refused. */
const ON_COPIES: RunMode = { sendsOut: false, asks: true, commits: (places) => places.every((each) => each.isFile) };

const newClient = (mode: "auto" | "legacy") =>
  new Client({ name: "tidelock-test", version: VERSION }, { versionNegotiation: { mode } });

const namesCaller = ({ actor, tenant, context }: Scenario) =>
  actor !== undefined || tenant !== undefined || context !== undefined;

function callerOf(scenario: Scenario, { caller }: TargetOptions): Caller {
  const { actor, tenant, context } = scenario;
  return namesCaller(scenario) ? { actor, tenant, context } : (caller ?? {});
}

function remoteTarget(url: string, config: Config | undefined, options: TargetOptions): Target {
  if (!/^https?:\/\//.test(url) || !URL.canParse(url))
    throw new ConfigError(`The URL must look like http://127.0.0.1:3000/mcp, got "${url}".`);
  return {
    needsDryRun: !options.allowWrites,
    close: async () => {},
    async connect(scenario) {
      const jwt = config?.auth?.jwt;
      const mustSign =
        !scenario.token && (namesCaller(scenario) || (!options.token && !!options.caller?.actor && !!jwt));
      if (mustSign && !jwt?.secret) {
        throw new ConfigError(
          `"${scenario.name}" names a caller. A running server needs a \`token\` for that, or a configuration with \`auth.jwt.secret\` to sign one.`,
        );
      }
      const token = mustSign
        ? await signToken(config?.auth, callerOf(scenario, options))
        : (scenario.token ?? options.token);
      const client = newClient("auto");
      await client.connect(
        new StreamableHTTPClientTransport(new URL(url), {
          requestInit: { headers: token ? { authorization: `Bearer ${token}` } : {} },
        }),
      );
      return client;
    },
  };
}

/** `VACUUM INTO` makes a whole copy even of a file that is in use. */
async function copyDatabase(file: string, copy: string): Promise<string> {
  const { database } = await openDatabase(file, { mode: "read" });
  await database.query(sql`VACUUM INTO ${copy}`).finally(() => database.close());
  return copy;
}

async function localTarget(config: Config, options: TargetOptions): Promise<Target> {
  const settings = validate(configSchema, config, "The configuration");
  const folder = mkdtempSync(join(tmpdir(), "tidelock-test-"));
  const removeFolder = () => rmSync(folder, { recursive: true, force: true });
  try {
    const copies = new Map<string, string>();
    for (const source of Object.values(settings.sources)) {
      const file = "sql" in source && sqlitePath(source.sql);
      if (!file) continue;
      source.sql = copies.get(file) ?? (await copyDatabase(file, join(folder, `${copies.size}.sqlite`)));
      copies.set(file, source.sql);
    }
    // Test runs never go in the real run log.
    const [storeFile, store] = [settings.store && sqlitePath(settings.store), join(folder, "store.sqlite")];
    if (storeFile && existsSync(storeFile)) await copyDatabase(storeFile, store);
    const core = await openCore(
      { ...settings, store: settings.store && store, log: settings.log === "info" ? "warn" : settings.log },
      options.allowWrites ? NORMAL_RUN : ON_COPIES,
    );
    const { app, listeners } = core;
    // Nobody approves in a test, and bots would soon have more runs waiting than a caller may.
    const declining = new Set<Promise<unknown>>();
    listeners.evalListeners.add(({ run, outcome }) => {
      if (outcome !== "approval_required") return;
      const forget = () => declining.delete(declined);
      const declined: Promise<unknown> = app.runs.decline(run).then(forget, forget);
      declining.add(declined);
    });
    const verify = settings.auth && tokenVerifier(settings.auth);
    return {
      needsDryRun: false,
      async close() {
        await Promise.all(declining);
        await app.close().finally(removeFolder);
      },
      async connect(scenario) {
        const token = scenario.token ?? (namesCaller(scenario) ? undefined : options.token);
        if (token && !verify)
          throw new ConfigError(
            `"${scenario.name}" has a token, but the configuration has no \`auth\` to check it with.`,
          );
        const [near, far] = InMemoryTransport.createLinkedPair();
        await createMcpServer(app.name, core, () =>
          token && verify ? verify(token) : callerOf(scenario, options),
        ).connect(far);
        const client = newClient("legacy");
        await client.connect(near);
        return client;
      },
    };
  } catch (error) {
    removeFolder();
    throw error;
  }
}

export async function openTarget(options: TargetOptions): Promise<Target> {
  const config = typeof options.config === "string" ? await loadConfig(options.config) : options.config;
  if (options.url) return remoteTarget(options.url, config, options);
  if (!config) throw new ConfigError("Scenarios need a `config` or a `url` to run against.");
  return localTarget(config, options);
}
