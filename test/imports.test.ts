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

/** Each folder's layers, lowest first. A file imports only from its own part and from lower layers. */
const LAYERS = {
  "": "base; catalog database formats ui; run; docs sources sql store; lua engines files; app; tools; server; harness console; cli; index.ts mcp.ts",
  "sql/":
    "config.ts; schema; errors.ts item-values.ts; rules; transaction; read; write select; engine.ts own-statements.ts; model.ts; pages; advice callables.ts; source.ts",
};

const ENGINE_NAMES = /sqlite|postgres|mysql|mariadb|\bpg_|kysely/i;
const withoutComments = (file) => readFileSync(inProject(`src/${file}`), "utf8").replace(/^\s*(\/\/|\/?\*).*/gm, "");

test("the SQL source, the driver interface, the run and the store name no engine", () => {
  const neutral = files.filter((file) => /^(sql|database|run|store)\//.test(file));
  expect(neutral.length).toBeGreaterThan(50);
  expect(neutral.filter((file) => ENGINE_NAMES.test(withoutComments(file)))).toEqual([
    // It lists the tables that migration tools make, by name.
    "sql/advice/proposals.ts",
    // It removes the schema that the parser gives to built-in names.
    "sql/select/parse-expression.ts",
  ]);
});

test("only engines/index.ts imports from an engine's folder", () => {
  const engineOf = (file) => /^engines\/(\w+)\//.exec(file)?.[1];
  const importers = files.filter((from) =>
    graph.get(from).some((to) => engineOf(to) && engineOf(to) !== engineOf(from)),
  );
  expect(importers).toEqual(["engines/index.ts"]);
});

test.each(Object.entries(LAYERS))("imports point one way in src/%s", (folder, order) => {
  const layers = order.split("; ").map((layer) => layer.split(" "));
  const partOf = (file) => file.slice(folder.length).split("/")[0];
  const layerOf = (file) => layers.findIndex((layer) => layer.includes(partOf(file)));
  const inside = files.filter((file) => file.startsWith(folder));
  const crossings = inside.flatMap((from) =>
    graph
      .get(from)
      .filter((to) => to.startsWith(folder) && partOf(to) !== partOf(from))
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
  expect([...loaded].filter((file) => /^(app\/app|console|sources|sql|engines|lua\/pool|database)/.test(file))).toEqual(
    [],
  );
});
