import { hkdfSync } from "node:crypto";

/** A key for one purpose, so that what is encrypted for one is never accepted for another. */
export const deriveKey = (secret: string, purpose: string): Uint8Array =>
  new Uint8Array(hkdfSync("sha256", secret, "", `tidelock ${purpose}`, 32));
