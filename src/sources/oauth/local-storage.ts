// Keeps secrets in files that only the local user can read.

import { mkdir, readFile, rename, rm, stat, writeFile } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { SecretStorage } from "../../catalog/accounts.js";

/** A lock is held for one read and one write, so an older one was left by a process that died. */
const STALE_LOCK_MS = 5000;

const hasCode = (error: unknown, code: string) => (error as NodeJS.ErrnoException).code === code;

export class LocalStorage implements SecretStorage {
  readonly folder = join(process.env.XDG_CONFIG_HOME || join(homedir(), ".config"), "tidelock", "accounts");

  read(key: string): Promise<string | undefined> {
    return readFile(join(this.folder, key), "utf8").catch((error: unknown) =>
      hasCode(error, "ENOENT") ? undefined : Promise.reject(error),
    );
  }

  async replace(key: string, expected: string | undefined, text: string | undefined): Promise<boolean> {
    const [path, draft] = [join(this.folder, key), join(this.folder, `${key}.lock`)];
    await mkdir(this.folder, { recursive: true, mode: 0o700 });
    await this.lock(draft, text ?? "");
    let isRenamed = false;
    try {
      if ((await this.read(key)) !== expected) return false;
      await (text === undefined ? rm(path, { force: true }) : rename(draft, path));
      isRenamed = text !== undefined;
      return true;
    } finally {
      if (!isRenamed) await rm(draft, { force: true });
    }
  }

  /** The new text is written to the lock file, so that renaming it both stores it and unlocks. */
  private async lock(draft: string, text: string): Promise<void> {
    for (const end = Date.now() + 2 * STALE_LOCK_MS; ; await sleep(20)) {
      try {
        return await writeFile(draft, text, { flag: "wx", mode: 0o600 });
      } catch (error) {
        if (!hasCode(error, "EEXIST") || Date.now() > end) throw error;
      }
      const ageMs = await stat(draft).then(
        ({ mtimeMs }) => Date.now() - mtimeMs,
        () => 0,
      );
      if (ageMs > STALE_LOCK_MS) await rm(draft, { force: true });
    }
  }
}
