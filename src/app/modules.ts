import { existsSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { CallError, ConfigError } from "../base/errors.js";
import { quote, suggestFrom } from "../base/suggest.js";
import { readTextFile } from "../base/text-file.js";
import { unwrapScript } from "../lua/script-text.js";

/** The operator's Lua modules. They are read at startup, so that no name from a script ever reaches the file system. */
export class Modules {
  readonly sources = new Map<string, string>();

  constructor(folder: string | undefined) {
    if (folder === undefined) return;
    if (!existsSync(folder) || !statSync(folder).isDirectory())
      throw new ConfigError(`modules: there is no folder ${folder}.`);
    for (const file of readdirSync(folder, { recursive: true, encoding: "utf8" }).sort()) {
      if (!file.endsWith(".lua") || /(^|[\\/])\./.test(file)) continue;
      this.sources.set(
        file
          .slice(0, -4)
          .replace(/[\\/]/g, ".")
          .replace(/\.init$/, ""),
        unwrapScript(readTextFile(join(folder, file))),
      );
    }
  }

  find(name: string): string {
    const source = this.sources.get(name.replaceAll("/", "."));
    if (source !== undefined) return source;
    const builtIn = ["json", "date", "string", "table", "math", "os", "utf8", "coroutine"].includes(name);
    const hint = builtIn
      ? ` ${quote(name)} is already a global.`
      : suggestFrom(name, [...this.sources.keys()], "Modules");
    throw new CallError("runtime_error", `There is no module ${quote(name)}.${hint}`);
  }
}
