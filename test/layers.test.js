import { readdirSync, readFileSync } from "node:fs";
import { sep } from "node:path";
import { expect, test } from "vitest";
import { inProject } from "./support/processes.js";

const LAYERS = [
  ["catalog"],
  ["database"],
  ["docs", "sources", "store", "lua"],
  ["app"],
  ["tools"],
  ["server"],
  ["harness"],
  ["cli"],
];
const levelOf = (folder) => LAYERS.findIndex((layer) => layer.includes(folder));

test("imports point one way", () => {
  const imports = readdirSync(inProject("src"), { recursive: true })
    .filter((file) => file.endsWith(".ts") && file.includes(sep))
    .flatMap((file) => {
      const parts = file.split(sep);
      const outOfFolder = new RegExp(`(?:from |import\\()"(?:\\.\\./){${parts.length - 1}}(\\w+)/`, "g");
      const text = readFileSync(inProject(`src/${file}`), "utf8");
      return [...text.matchAll(outOfFolder)].map(([, target]) => ({ file, from: parts[0], target }));
    });
  expect(imports.length).toBeGreaterThan(100);
  expect(imports.filter(({ from, target }) => levelOf(target) >= levelOf(from))).toEqual([]);
});
