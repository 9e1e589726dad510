import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Client } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { describe, expect, test } from "vitest";
import { atEnd } from "../support/apps.js";
import { createDatabase, createRole } from "../support/databases.js";
import { blocksOf, playPage } from "../support/manual.js";
import { inProject, run } from "../support/processes.js";
import { testPostgres } from "../support/suites.js";

const PAGES = [
  "README.md",
  "CHANGELOG.md",
  "CONTRIBUTING.md",
  ...readdirSync(inProject("docs")).map((name) => `docs/${name}`),
].filter((name) => name.endsWith(".md"));
const textOf = (page) => readFileSync(inProject(page), "utf8").replaceAll("\r\n", "\n");
const schema = JSON.parse(textOf("tidelock.schema.json"));

describe.skipIf(process.platform === "win32")("commands print what the page says", () => {
  const POLICIES = "docs/row-level-security.md";
  async function expectPromises(markdown, env) {
    const commands = await playPage(markdown, env);
    expect(commands).not.toEqual([]);
    for (const { command, printed, promised } of commands) expect.soft(printed, command).toMatch(promised);
  }

  test.each(PAGES.filter((page) => page !== POLICIES && textOf(page).includes("```console")))(
    "the commands of %s print what it shows",
    (page) => expectPromises(textOf(page)),
  );

  testPostgres(POLICIES, async () => {
    const database = await createDatabase(
      "postgres",
      "CREATE SCHEMA auth; CREATE FUNCTION auth.uid() RETURNS uuid LANGUAGE sql STABLE AS $$ SELECT (current_setting('request.jwt.claims', true)::json ->> 'sub')::uuid $$",
    );
    // Roles belong to the whole server, so the test has one of its own.
    const markdown = textOf(POLICIES).replaceAll("authenticated", (await createRole(database)).name);
    await database.run(blocksOf(markdown)[0].text);
    await expectPromises(markdown, { DATABASE_URL: database.url });
  });
});

test("the README's script gives the answer that it shows", async () => {
  const [script, answer] = blocksOf(textOf("README.md"));
  expect(textOf("examples/costs.ts")).toContain(`\`${script.text.trim()}\``);
  expect((await run(process.execPath, [inProject("dist/examples/costs.js")])).stdout).toBe(answer.text);
});

test("each client's set-up in the README starts a server", async () => {
  const setUps = blocksOf(textOf("README.md")).filter(({ text }) => text.includes('"command"'));
  expect(setUps).toHaveLength(2);
  for (const { text } of setUps) {
    const { mcpServers, servers = mcpServers } = JSON.parse(text);
    const { command, args } = servers.tidelock;
    const client = new Client({ name: "test", version: "1" });
    const located = args.map((each) => each.replace("/path/to/tidelock/", inProject("")));
    await client.connect(new StdioClientTransport({ command, args: located, stderr: "ignore" }));
    atEnd(() => client.close());
    expect((await client.callTool({ name: "eval", arguments: { script: "my_id" } })).content[0].text).toBe(
      '{"result":1}',
    );
  }
});

test.each(PAGES)("the links of %s lead somewhere", (page) => {
  const broken = [...textOf(page).matchAll(/\]\((?!http)([^)#]*)(?:#([^)]+))?\)/g)].filter(([, path, anchor]) => {
    const target = path ? join(dirname(page), path) : page;
    if (!existsSync(inProject(target))) return true;
    const anchorOf = (heading) =>
      heading
        .toLowerCase()
        .replace(/^#+ |[^\w -]/g, "")
        .replaceAll(" ", "-");
    return (
      anchor &&
      !textOf(target)
        .match(/^#+ .*/gm)
        .map(anchorOf)
        .includes(anchor)
    );
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});

test("every setting is in the manual, and every limit with its default", () => {
  const names = new Set();
  JSON.stringify(schema, (key, value) => {
    if (key === "properties") for (const name of Object.keys(value)) names.add(name);
    return value;
  });
  const quoted = PAGES.flatMap((page) => textOf(page).match(/(?<!`)`[^`\n]+`(?!`)/g) ?? []).flatMap((text) =>
    text.split(/[^\w$]+/),
  );
  expect([...names].filter((name) => !quoted.includes(name))).toEqual([]);

  const resolved = (node) => {
    const pointer = node.$ref ?? node.allOf?.[0].$ref;
    return pointer ? { ...resolved(schema.definitions[pointer.split("/").at(-1)]), ...node } : node;
  };
  const limits = Object.entries(resolved(schema.properties.limits).properties);
  expect(limits.length).toBeGreaterThan(10);
  for (const [name, limit] of limits)
    expect(textOf("docs/security.md")).toContain(`| \`${name}\` | ${resolved(limit).default.toLocaleString("en")} |`);
});
