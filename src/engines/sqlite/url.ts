// Finds the file that a location names.

import { existsSync, realpathSync } from "node:fs";
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";

/** The file that a location names, or undefined when it is not a SQLite database. */
export function sqlitePath(location: unknown, base = "."): string | undefined {
  if (typeof location !== "string") return undefined;
  if (location.startsWith("file://")) return fileURLToPath(location);
  // In `sqlite:///C:/shop.db`, the slash before the drive letter belongs to the URL.
  const path = location.replace(/^(sqlite:(\/\/)?|file:)(\/(?=[a-zA-Z]:[\\/]))?/, "");
  if (/^[a-z][\w+:]+:\/\//i.test(path) || path === ":memory:") return undefined;
  const file = resolve(base, path);
  if (existsSync(file)) return realpathSync(file);
  // A connection string of keywords, such as `host=db dbname=shop`, is no file.
  if (/^\s*(host|dbname|user|port)\s*=/.test(location)) return undefined;
  // Prisma puts its options after the path.
  return path !== location && path.includes("?") ? sqlitePath(path.replace(/\?.*/, ""), base) : file;
}
