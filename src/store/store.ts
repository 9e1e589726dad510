// The store: the database that keeps the run log, approvals, state and saved scripts.

import { ConfigError, messageOf } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import type { Source } from "../catalog/callable.js";
import { type Caller, isInScope, ownerOf } from "../catalog/caller.js";
import type { Database } from "../database/database.js";
import type { DatabaseMonitor } from "../database/monitor.js";
import { StoredApprovals } from "./approvals.js";
import { StoreClient } from "./client.js";
import { unpack } from "./codec.js";
import { StoredFiles } from "./files.js";
import { readNamespace } from "./key-values.js";
import { migrate, storeSupportOf } from "./migrations.js";
import { RunLog } from "./run-log.js";
import { StoredSecrets } from "./secrets.js";
import { type SavedScriptContent, storeSources } from "./sources.js";

/** What outlasts a script: the run log, approvals, state and saved scripts. */
export class Store {
  readonly log: RunLog;
  readonly approvals: StoredApprovals;
  /** Absent if the store is a local file, which no other machine shares. */
  readonly files: StoredFiles | undefined;
  readonly secrets: StoredSecrets;
  readonly monitor: DatabaseMonitor;

  private constructor(
    private readonly client: StoreClient,
    logger: Logger,
  ) {
    this.log = new RunLog(client, logger);
    this.approvals = new StoredApprovals(client);
    this.files = client.database.isFile ? undefined : new StoredFiles(client);
    this.secrets = new StoredSecrets(client);
    this.monitor = client.monitor;
  }

  /** Migrates the database, and takes ownership of it. */
  static async open(database: Database, logger: Logger, scriptTimeoutMs: number): Promise<Store> {
    try {
      await migrate(database);
      // Only after the version check, so that a store from a newer release is not touched.
      await storeSupportOf(database).enableConcurrentReads?.();
      return new Store(new StoreClient(database, logger, scriptTimeoutMs), logger);
    } catch (error) {
      await database.close();
      throw error instanceof ConfigError ? error : new ConfigError(`The store cannot be set up: ${messageOf(error)}.`);
    }
  }

  sources(compile: (script: string) => Promise<void>): Source[] {
    return storeSources(this.client, compile);
  }

  async savedScripts(caller: Caller): Promise<{ name: string; description?: string }[]> {
    if (!isInScope(caller, "scripts.run")) return [];
    const namespace = await readNamespace(this.client.query, ownerOf(caller), "scripts");
    return [...namespace].map(([name, { content }]) => ({
      name,
      description: unpack<SavedScriptContent>(content).description,
    }));
  }

  async close(): Promise<void> {
    await this.log.close();
    await this.client.database.close();
  }
}
