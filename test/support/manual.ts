// Plays a page of the manual as its reader would. A block with a `title` is saved as that file, and in a `console`
// block each `$` line is run and must print what follows it, where `…` stands for anything.
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { tempFolder } from "./apps.js";
import { BIN, inProject, run } from "./processes.js";

const SEPARATOR = "=== next command ===";

export const blocksOf = (markdown) =>
  [...markdown.matchAll(/^```(\w*)(?: title="(.+)")?\n([\s\S]*?)^```/gm)].map(([, language, title, text]) => ({
    language,
    title,
    text,
  }));

function readersFolder() {
  const folder = tempFolder();
  for (const name of ["node_modules", "bin"]) mkdirSync(join(folder, name));
  symlinkSync(inProject(""), join(folder, "node_modules/tidelock"));
  for (const name of [".bin", "zod", "vitest"])
    symlinkSync(inProject(`node_modules/${name}`), join(folder, "node_modules", name));
  writeFileSync(join(folder, "bin/tidelock"), `#!/bin/sh\nexec "${process.execPath}" "${BIN}" "$@"\n`, { mode: 0o755 });
  return folder;
}

const patternOf = (printed) =>
  new RegExp(
    `^${printed
      .trim()
      .replace(/[.*+?^${}()|[\]\\]/g, "\\$&")
      .replaceAll("…", "[^]*")}$`,
  );

/** Gives each command with what it printed, and the pattern that the page promises. */
export async function playPage(markdown, env = {}) {
  const script = ["exec 2>&1", `"${process.execPath}" "${inProject("dist/examples/shop.js")}"`];
  const commands = [];
  for (const { language, title, text } of blocksOf(markdown)) {
    if (title) script.push(`mkdir -p "$(dirname "${title}")"; cat > "${title}" <<'END_OF_FILE'\n${text}END_OF_FILE`);
    if (language !== "console") continue;
    for (const exchange of text.split(/^\$ /m).slice(1)) {
      const [, command, printed] = /^((?:.*\\\n)*.*)\n([\s\S]*)/.exec(exchange);
      commands.push({ command, promised: patternOf(printed) });
      script.push(`echo "${SEPARATOR}"`, command);
    }
  }
  const cwd = readersFolder();
  const PATH = [join(cwd, "bin"), inProject("node_modules/.bin"), process.env.PATH].join(delimiter);
  const { stdout } = await run("bash", ["-c", script.join("\n")], { cwd, env: { ...env, PATH, NO_COLOR: "1" } });
  const outputs = stdout.split(SEPARATOR).slice(1);
  return commands.map((each, index) => ({ ...each, printed: outputs[index]?.trim() }));
}
