// What users rely on. A change to a snapshot here may only add: see "Compatibility" in docs/architecture.md.
import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { CLIENTS, connectClient, inProject, tidelock } from "./support/processes.js";

test("exports", async () => {
  const modules = {
    tidelock: await import("tidelock"),
    mcp: await import("tidelock/mcp"),
    harness: await import("tidelock/harness"),
  };
  const types = (file) =>
    readFileSync(inProject(`dist/${file}.d.ts`), "utf8")
      .match(/(?<=[{,] (type )?)\w+(?=,| \})/g)
      .sort();
  expect(Object.entries(modules).map(([name, module]) => [name, Object.keys(module).sort()])).toMatchSnapshot();
  expect(["index", "mcp", "harness/index"].map(types)).toMatchSnapshot();
});

test("tool schemas", async () => {
  const { tools } = await (await connectClient(CLIENTS[1], { args: ["--demo"] })).client.listTools();
  expect(tools.map(({ name, inputSchema }) => ({ name, inputSchema }))).toMatchSnapshot();
});

test("commands and flags", async () => {
  const commands = [
    "serve",
    "eval",
    "docs",
    "check",
    "init",
    "token",
    "runs list",
    "runs show",
    "runs approve",
    "runs decline",
    "test",
  ];
  const flagsOf = async (command) =>
    `${command}: ${(await tidelock([...command.split(" "), "--help"])).stdout.match(/(?<=^ {2})-.*?(?= {2})/gm).join(" ")}`;
  expect(await Promise.all(commands.map(flagsOf))).toMatchSnapshot();
});

test("imports point one way", () => {
  const layers = [
    ["catalog"],
    ["database"],
    ["docs", "sources", "store", "lua"],
    ["app"],
    ["tools"],
    ["server"],
    ["harness"],
    ["cli"],
  ];
  const layerOf = (folder) => layers.findIndex((layer) => layer.includes(folder));
  const files = readdirSync(inProject("src"), { recursive: true }).filter((file) => /\/.*\.ts$/.test(file));
  const imports = files.flatMap((file) =>
    [...readFileSync(inProject(`src/${file}`), "utf8").matchAll(/(?:from |import\()"(\.\.\/[^"]+)"/g)].map(
      ([, path]) => [file, new URL(path, `file:///${file}`).pathname.slice(1)],
    ),
  );
  const folderOf = (file) => file.split("/")[0];
  expect(imports.length).toBeGreaterThan(300);
  expect(
    imports.filter(([from, to]) => folderOf(from) !== folderOf(to) && layerOf(folderOf(to)) >= layerOf(folderOf(from))),
  ).toEqual([]);
});
