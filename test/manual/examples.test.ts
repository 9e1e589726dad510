import { Client } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { expect, test } from "vitest";
import { atEnd } from "../support/apps.js";
import { inProject, run, tidelock } from "../support/processes.js";

const built = (name) => inProject(`dist/examples/${name}.js`);

async function outputOf(name) {
  const { code, stdout, stderr } = await run(process.execPath, [built(name)], { cwd: inProject("") });
  expect(code, stderr).toBe(0);
  return stdout;
}

test("the tour gives two users their own answers", async () => {
  const answers = [...(await outputOf("tour")).matchAll(/^ +(\{"result".*)$/gm)].map(
    ([, text]) => JSON.parse(text).result,
  );
  expect(answers).toMatchInlineSnapshot(`
    [
      {
        "average_age_days": 26.2,
        "overdue": 8,
      },
      {
        "average_age_days": 19.666666666666668,
        "overdue": 3,
      },
      0,
    ]
  `);
});

test("one script joins a database, an API and an MCP server", async () => {
  expect(JSON.parse(await outputOf("join"))).toMatchInlineSnapshot(`
    {
      "result": [
        {
          "cost": 2700,
          "project": "Billing",
        },
        {
          "cost": 2025,
          "project": "Mobile app",
        },
        {
          "cost": 1215,
          "note": "Launch before the trade fair.",
          "project": "Website",
        },
      ],
    }
  `);
});

test("dashboard tiles run read-only as the viewer", async () => {
  expect(await outputOf("dashboard")).toMatchInlineSnapshot(`
    "Ada | Open todos: 27
    Ada | Busiest project: "Billing"
    Ada | Tidy up: (read_only)
    Dev | Open todos: 11
    Dev | Busiest project: "Warehouse"
    Dev | Tidy up: (read_only)
    "
  `);
});

test("the bot keeps its state between events", async () => {
  expect(await outputOf("bot")).toMatchInlineSnapshot(`
    "build_failed → {"failures":1}
    build_failed → {"failures":2,"todo_id":79} opened a todo
    build_passed → [] closed: Fix the build: tests
    "
  `);
});

test("the demo's scenarios pass, also when bots share the data", async () => {
  const command = ["test", inProject("examples/demo/scenarios.yaml"), "--demo"];
  expect(await tidelock(command)).toMatchObject({ code: 0, stdout: expect.stringContaining("5 passed, 0 failed") });
  expect(await tidelock([...command, "--bots", "4", "--duration", "1"])).toMatchObject({ code: 0 });
});

test.each(["mount-sdk-1", "mount-sdk-2"])("%s has the four tools beside its own", async (name) => {
  const client = new Client({ name: "test", version: "1" });
  await client.connect(new StdioClientTransport({ command: process.execPath, args: [built(name)] }));
  atEnd(() => client.close());
  expect((await client.listTools()).tools.map((tool) => tool.name)).toEqual([
    "hello",
    "work_list-callables",
    "work_get-docs",
    "work_search",
    "work_eval",
  ]);
  const { content } = await client.callTool({
    name: "work_eval",
    arguments: { script: "my_id + args.n", args: { n: 1 } },
  });
  expect(content).toEqual([{ type: "text", text: '{"result":2}' }]);
});
