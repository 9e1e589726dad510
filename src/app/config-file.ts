// Loads a configuration file in YAML, JSON or TypeScript.

import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { parseDocument } from "../base/document.js";
import { ConfigError, messageOf } from "../base/errors.js";
import { type Fields, isRecord } from "../base/json.js";
import { readTextFile } from "../base/text-file.js";
import { validate } from "../base/validation.js";
import { sqlitePath } from "../engines/index.js";
import { type Config, configSchema } from "./config.js";

const FILE_NAMES = ["yaml", "yml", "json", "config.ts", "config.mts", "config.js", "config.mjs"].map(
  (ending) => `tidelock.${ending}`,
);

export const findConfigFile = (): string | undefined => FILE_NAMES.find((name) => existsSync(name));

/** The default export of a TypeScript or JavaScript file, or else its named exports. */
export async function importModule(path: string): Promise<unknown> {
  const file = resolve(path);
  const source = readTextFile(file);
  const { createJiti } = await import("jiti");
  // The file imports this copy of Tidelock, and also its zod if the file's folder has none.
  const alias: Record<string, string> = { tidelock: fileURLToPath(new URL("../index.js", import.meta.url)) };
  try {
    createRequire(file).resolve("zod");
  } catch {
    alias.zod = dirname(createRequire(import.meta.url).resolve("zod/package.json"));
  }
  try {
    const jiti = createJiti(import.meta.url, { alias, interopDefault: false, fsCache: false });
    const exported = (await jiti.evalModule(source, { filename: file, async: true, forceTranspile: true })) as Fields;
    return exported.default ?? exported.actions ?? { ...exported };
  } catch (error) {
    throw new ConfigError(`Cannot load ${path}: ${messageOf(error).split("\nRequire stack")[0]}`);
  }
}

const isPlain = (value: unknown): value is Fields =>
  isRecord(value) && Object.getPrototypeOf(value) === Object.prototype;

/** Fills `${NAME}` and `${NAME:-default}` after parsing, so that no value can change the structure. `$${` is a literal. */
export function fillEnvironment(value: unknown, file: string, configPath: string[] = []): unknown {
  if (configPath.length > 100) throw new ConfigError(`${file} holds itself through an alias, or is nested too deep.`);
  if (Array.isArray(value))
    return value.map((item, index) => fillEnvironment(item, file, [...configPath, String(index)]));
  if (isPlain(value) && !(configPath.length === 3 && configPath[2] === "actions")) {
    return Object.fromEntries(
      Object.entries(value).map(([key, item]) => [key, fillEnvironment(item, file, [...configPath, key])]),
    );
  }
  if (typeof value !== "string") return value;
  const filled = value.replace(
    /\$(\$?)\{(\w+)(?::-([^}]*))?\}/g,
    (whole, escaped: string, name: string, fallback?: string) => {
      const found = escaped
        ? whole.slice(1)
        : fallback === undefined
          ? process.env[name]
          : process.env[name] || fallback;
      if (found === undefined)
        throw new ConfigError(
          `${file}: ${configPath.join(".")} needs the environment variable ${name}, which is not set.`,
        );
      return found;
    },
  );
  const wantsNumber = ["limits", "runs", "http"].includes(configPath[0] ?? "") || configPath.at(-1) === "poolSize";
  return wantsNumber && filled !== value && /^\d+$/.test(filled) ? Number(filled) : filled;
}

/** Reads a configuration file, with the environment filled in and its paths made absolute. */
export async function loadConfig(path: string): Promise<Config> {
  const content = /\.[cm]?[jt]s$/.test(path) ? await importModule(path) : await parseDocument(readTextFile(path), path);
  if (!isRecord(content)) throw new ConfigError(`${path} is empty, or not a mapping. It needs at least \`sources\`.`);
  const config = validate(configSchema, fillEnvironment({ ...content }, path), path);
  const folder = dirname(resolve(path));
  const locate = (location: string) => (/^https?:\/\//i.test(location) ? location : resolve(folder, location));
  for (const source of Object.values(config.sources)) {
    if ("sql" in source) source.sql = sqlitePath(source.sql, folder) ?? source.sql;
    if ("openapi" in source) source.openapi = locate(source.openapi);
    if ("actions" in source && typeof source.actions === "string") source.actions = locate(source.actions);
    if ("mcp" in source && "command" in source.mcp) source.mcp.cwd = locate(source.mcp.cwd ?? ".");
  }
  return {
    ...config,
    modules: config.modules && locate(config.modules),
    files: config.files?.dir ? { ...config.files, dir: locate(config.files.dir) } : config.files,
    store: config.store && (sqlitePath(config.store, folder) ?? config.store),
  };
}
