import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { inProject } from "./support/processes.js";

const files = readdirSync(inProject("src"), { recursive: true })
  .filter((file) => /\.tsx?$/.test(file))
  .map((file) => file.replaceAll("\\", "/"));
const importsOf = (file) =>
  [...readFileSync(inProject(`src/${file}`), "utf8").matchAll(/(?:from |import\()"(\.\.?\/[^"]+)\.js"/g)]
    .map(([, path]) => new URL(`${path}.ts`, `file:///${file}`).pathname.slice(1))
    .map((path) => (files.includes(path) ? path : `${path}x`));
const graph = new Map(files.map((file) => [file, importsOf(file)]));

const ROOMS = {
  "": "base; catalog database; run; docs sources store lua; app; tools; server; harness console; cli; index.ts mcp.ts",
  "sources/sql/":
    "config.ts; schema; faults.ts given.ts; postgres sqlite rules; session; read; write select; pages model.ts; advice served.ts; source.ts",
};

test.each(Object.entries(ROOMS))("imports point one way in src/%s", (folder, order) => {
  const layers = order.split("; ").map((layer) => layer.split(" "));
  const roomOf = (file) => file.slice(folder.length).split("/")[0];
  const layerOf = (file) => layers.findIndex((layer) => layer.includes(roomOf(file)));
  const inside = files.filter((file) => file.startsWith(folder));
  const crossings = inside.flatMap((from) =>
    graph
      .get(from)
      .filter((to) => to.startsWith(folder) && roomOf(to) !== roomOf(from))
      .map((to) => [from, to]),
  );
  expect(inside.filter((file) => layerOf(file) < 0)).toEqual([]);
  expect(crossings.length).toBeGreaterThan(30);
  expect(crossings.filter(([from, to]) => layerOf(to) >= layerOf(from))).toEqual([]);
});

test("no file imports itself through others, even for a type", () => {
  const [cycles, cleared] = [[], new Set()];
  const visit = (file, trail) => {
    if (trail.includes(file)) cycles.push([...trail.slice(trail.indexOf(file)), file].join(" → "));
    else if (!cleared.has(file)) for (const next of graph.get(file)) visit(next, [...trail, file]);
    cleared.add(file);
  };
  for (const file of files) visit(file, []);
  expect(cycles).toEqual([]);
});

test("a server on stdio can answer before the app, or any of the console, has loaded", () => {
  const loaded = new Set(["cli/main.ts", "cli/serve.ts", "server/stdio.ts"]);
  for (const file of loaded) {
    const built = readFileSync(inProject(`dist/${file.replace(/ts$/, "js")}`), "utf8");
    for (const [, path] of built.matchAll(/from "(\.\.?\/[^"]+)\.js"/g))
      loaded.add(new URL(`${path}.ts`, `file:///${file}`).pathname.slice(1));
  }
  expect(loaded).toContain("tools/register.ts");
  expect([...loaded].filter((file) => /^(app\/app|console|sources|lua\/pool|database)/.test(file))).toEqual([]);
});
