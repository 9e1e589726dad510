// What users rely on. A change to a snapshot here may only add: see "Compatibility" in docs/architecture.md.
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { CLIENTS, connectClient, inProject, tidelock } from "./support/processes.js";

test("the package's exports are as released", async () => {
  const modules = {
    tidelock: await import("tidelock"),
    mcp: await import("tidelock/mcp"),
    harness: await import("tidelock/harness"),
  };
  const types = (file) =>
    readFileSync(inProject(`src/${file}.ts`), "utf8")
      .match(/(?<=[{,] (type )?)\w+(?=,| \})/g)
      .sort();
  expect(Object.entries(modules).map(([name, module]) => [name, Object.keys(module).sort()])).toMatchSnapshot();
  expect(["index", "mcp", "harness/index"].map(types)).toMatchSnapshot();
});

test("the tools' schemas are as released", async () => {
  const { tools } = await (await connectClient(CLIENTS[1], { args: ["--demo"] })).client.listTools();
  expect(tools.map(({ name, inputSchema }) => ({ name, inputSchema }))).toMatchSnapshot();
});

test("the commands and flags are as released", async () => {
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
    "console",
  ];
  const flagsOf = async (command) =>
    `${command}: ${(await tidelock([...command.split(" "), "--help"])).stdout.match(/(?<=^ {2})-.*?(?= {2})/gm).join(" ")}`;
  expect(await Promise.all(commands.map(flagsOf))).toMatchSnapshot();
});
