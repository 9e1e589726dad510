// Encrypts the tokens of callers' accounts, and changes them without losing another process's change.

import { createHash, randomBytes } from "node:crypto";
import { CompactEncrypt, compactDecrypt } from "jose";
import { deriveKey } from "../../base/keys.js";
import type { SecretStorage } from "../../catalog/accounts.js";

const LOCAL_SECRET = "key";
const MAX_TRIES = 20;

export class Vault {
  private key: Promise<Uint8Array> | undefined;

  /** Without a secret, one is made and kept in the storage, which then only the local user may be able to read. */
  constructor(
    private readonly storage: SecretStorage,
    private readonly secret: string | undefined,
  ) {}

  async read<T>(name: unknown[]): Promise<T | undefined> {
    const key = keyOf(name);
    return this.decrypt<T>(key, await this.storage.read(key));
  }

  /** `change` may be called again, and returns undefined to remove the entry. Returns what was there before. */
  async update<T>(name: unknown[], change: (current: T | undefined) => T | undefined): Promise<T | undefined> {
    const key = keyOf(name);
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const stored = await this.storage.read(key);
      const current = await this.decrypt<T>(key, stored);
      const next = change(current);
      if (next === current) return current;
      if (await this.storage.replace(key, stored, next && (await this.encrypt(key, next)))) return current;
    }
    throw new Error("an account's tokens kept changing");
  }

  /** The entry's key is encrypted with it, so that one caller's entry is of no use under another's. */
  private async encrypt(key: string, content: unknown): Promise<string> {
    return new CompactEncrypt(Buffer.from(JSON.stringify({ key, content })))
      .setProtectedHeader({ alg: "dir", enc: "A256GCM" })
      .encrypt(await this.encryptionKey());
  }

  /** An entry from before the secret was changed counts as none. */
  private async decrypt<T>(key: string, stored: string | undefined): Promise<T | undefined> {
    if (stored === undefined) return undefined;
    const options = { keyManagementAlgorithms: ["dir"], contentEncryptionAlgorithms: ["A256GCM"] };
    const opened = await compactDecrypt(stored, await this.encryptionKey(), options).catch(() => undefined);
    const entry = opened && (JSON.parse(Buffer.from(opened.plaintext).toString()) as { key: string; content: T });
    return entry?.key === key ? entry.content : undefined;
  }

  private encryptionKey(): Promise<Uint8Array> {
    const localSecret = async () => {
      await this.storage.replace(LOCAL_SECRET, undefined, randomBytes(32).toString("base64url"));
      return String(await this.storage.read(LOCAL_SECRET));
    };
    this.key ??= (async () => deriveKey(this.secret ?? (await localSecret()), "accounts"))();
    this.key.catch(() => {
      this.key = undefined;
    });
    return this.key;
  }
}

const keyOf = (name: unknown[]) => createHash("sha256").update(JSON.stringify(name)).digest("hex");
