import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { InMemoryTransport } from "@modelcontextprotocol/sdk/inMemory.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { registerTools } from "tidelock/mcp";
import { describe, expect, test, vi } from "vitest";
import { action, errorOf, startApp, tempFolder } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { CLIENTS, connectClient, listen, tidelock } from "../support/processes.js";
import { describeEngines, testPostgres } from "../support/suites.js";
import { ANN, createTracker, RESOURCES } from "../support/tracker.js";

async function contentOf(app, script, caller) {
  const { files, error } = await app.eval(script, caller);
  expect(error).toBeUndefined();
  return text(await app.files.read(files[0].uri, caller));
}

const PAGES = [[{ id: 1 }], [{ id: 2, late: "=x" }]];
const sources = {
  api: {
    actions: {
      list: action(({ after = 0 } = {}) => ({ items: PAGES[after], next: after ? undefined : 1 }), {
        kind: "list",
        paging: { items: "items", cursor: { input: "after", from: "next" } },
      }),
      pay: action(() => true, { kind: "call", approve: true }),
    },
  },
};

describe("file", async () => {
  const dir = tempFolder();
  const app = await startApp({ sources, files: { dir } });

  test.each([
    ['file("a.txt", "é")', "é"],
    ['file("a.csv", { { b = 1, a = "=1" } })', "a,b\r\n'=1,1\r\n"],
    ['file("a.CSV", csv.decode("z,a\\n1,2"))', "z,a\r\n1,2\r\n"],
    ['file("a.json", csv.decode("z,a\\n1,2\\n3,4"))', '[\n{"z":"1","a":"2"},\n{"z":"3","a":"4"}\n]\n'],
    ['file("a.json", {})', "[]\n"],
    ['file("a.json", { n = math.maxinteger })', '{"n":9223372036854775807}\n'],
    ['file("a.jsonl", api.list, { after = 0 })', '{"id":1}\n{"id":2,"late":"=x"}\n'],
    ['file("a.csv", api.list, { after = 0 })', "id,late\r\n1,\r\n2,'=x\r\n"],
  ])("%s", async (script, content) => {
    expect(await contentOf(app, script)).toBe(content);
  });

  test("the answer describes it, and only its caller reads it", async () => {
    const answer = await app.eval('file("at 9:30.csv", { { a = 1 } })', ANN);
    const file = { name: "at 9_30.csv", type: "text/csv", bytes: 6, rows: 1 };
    expect(answer).toEqual({ result: file, files: [{ ...file, uri: expect.any(String) }] });
    for (const other of [undefined, { ...ANN, tenant: "b" }, { ...ANN, actor: { id: 2 } }])
      await expect(app.files.read(answer.files[0].uri, other)).rejects.toMatchObject({ code: "not_found" });
    await expect(app.files.read("tidelock://files/../x")).rejects.toMatchObject({ code: "not_found" });
  });

  test.each(["../a.csv", "a/b.csv", "/a", "a\\b", "..", ".env", "", "a\r\nX: y", "a\0", "a\u202e", "x".repeat(300)])(
    "the name %j is refused",
    async (name) => {
      expect((await errorOf(app, 'file(args.name, "x")', { args: { name } })).message).toContain("A file's name");
    },
  );

  test.each([
    ['file("a.csv", "x") error("late")', "runtime_error"],
    ['file("a.csv", "x") api.pay({})', "approval_required"],
    ['file("a.xlsx", { { a = 1 } })', "invalid_input"],
    ['file("a.csv", { 1 })', "invalid_input"],
    ['file("a.csv", nil)', "invalid_input"],
    ['file("a.csv", api.pay, {})', "invalid_input"],
    ['file("a.csv", api.nothing, {})', "unknown_callable"],
    ['for i = 1, 99 do file("a.txt", "") end', "too_large"],
  ])("%s leaves no file", async (script, code) => {
    const before = readdirSync(dir);
    const { error, files } = await app.eval(script);
    expect([error.code, files]).toEqual([code, undefined]);
    expect(readdirSync(dir)).toEqual(before);
  });

  test("a caller's files together obey limits.fileBytes, until they expire and are deleted", async () => {
    const dir = tempFolder({ "mine.txt": "" });
    const small = await startApp({ files: { dir, minutes: 0.02 }, limits: { fileBytes: 10 } });
    const script = 'file("a.txt", "123456")';
    const answers = await Promise.all([small.eval(script), small.eval(script), small.eval(script, ANN)]);
    expect(answers.map(({ error }) => error?.code).sort()).toEqual(["too_large", undefined, undefined]);
    expect((await errorOf(small, script)).message).toContain("limits.fileBytes");
    await vi.waitFor(() => expect(readdirSync(dir)).toEqual(["mine.txt"]), 10_000);
    await expect(small.files.read(answers[2].files[0].uri, ANN)).rejects.toMatchObject({ code: "not_found" });
    expect((await small.eval(script)).files).toHaveLength(1);
    await small.close();
    await vi.waitFor(
      async () => {
        await startApp({ files: { dir } });
        expect(readdirSync(dir)).toEqual(["mine.txt"]);
      },
      { timeout: 10_000, interval: 500 },
    );
  });

  test("a folder that cannot be written is named", async () => {
    const broken = await startApp({ files: { dir: join(tempFolder({ taken: "" }), "taken") } });
    expect((await errorOf(broken, 'file("a.txt", "x")')).message).toContain("cannot write to its folder");
  });
});

describeEngines("an export from %s", async (engine) => {
  const database = await createTracker(engine);
  await database.run(`INSERT INTO project (id, org, name, lead_id) WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < 150)
    SELECT 10 + a.i * 150 + b.i, 'c', 'A project with a name', 1 FROM s a, s b`);
  const limits = { rows: 10, calls: 3 };
  const app = await startApp({ sources: { db: { sql: database.url, resources: RESOURCES } }, limits });

  test("holds only what its caller could read, in the query's columns", async () => {
    expect(await contentOf(app, 'file("m.csv", db.member.read, {})', ANN)).toBe(
      "id,org,name,salary\r\n1,a,Ann,100\r\n2,a,Bo,\r\n",
    );
    expect(
      await contentOf(app, 'file("m.csv", db.select, "select name, null as x, id from member where id > 9")', ANN),
    ).toBe("name,x,id\r\n");
    expect(
      await contentOf(app, 'file("m.csv", db.select("select name, null as x, id from member where id = 1"))', ANN),
    ).toBe("name,x,id\r\nAnn,,1\r\n");
  });

  test("is bound by neither limits.rows nor limits.calls", async () => {
    const { files } = await app.eval('file("p.csv", db.project.read, {})', { ...ANN, tenant: "c" });
    expect(files[0].rows).toBe(22_500);
  });

  test("is what a cut answer suggests", async () => {
    const open = await startApp({ sources: { db: { sql: database.url } } });
    const answer = await open.tools().tools.at(-1).call({ script: "db.project.read()" });
    expect(JSON.parse(answer).truncated).toContain('file("name.csv", callable, input)');
  });
});

describe("files reach a client", () => {
  const SCRIPT = 'file("naïve; x.html", "<script>")';
  const authenticate = (request) => ({ actor: { id: request.headers.get("authorization") ?? undefined } });

  test.each(CLIENTS)("on HTTP, as a link and as a resource, with %s", async (line) => {
    const url = await listen(await startApp({ auth: { authenticate } }));
    const [ann, bo] = await Promise.all(["ann", "bo"].map((token) => connectClient(line, { url, token })));
    const { content } = await ann.call("eval", { script: SCRIPT });
    const [file] = JSON.parse(content[0].text).files;
    expect(file.path).toBeUndefined();
    expect(content[1]).toMatchObject({
      type: "resource_link",
      uri: file.uri,
      name: "naïve; x.html",
      mimeType: "text/html",
    });
    expect((await ann.client.readResource({ uri: file.uri })).contents[0].text).toBe("<script>");
    await expect(bo.client.readResource({ uri: file.uri })).rejects.toThrow("no such file");
    expect((await bo.client.listResources()).resources).toEqual([]);

    const response = await fetch(file.url);
    expect(await response.text()).toBe("<script>");
    expect(Object.fromEntries(response.headers)).toMatchObject({
      "content-disposition": "attachment; filename=\"na_ve_ x.html\"; filename*=UTF-8''na%C3%AFve%3B%20x.html",
      "x-content-type-options": "nosniff",
    });
    expect((await fetch(file.url.replace(/\.[\w-]{32}\//, "/"))).status).toBe(404);
  });

  test("on stdio and the command line, as a path", async () => {
    const folder = tempFolder({ "tidelock.yaml": "files: { dir: out }" });
    const args = ["--config", join(folder, "tidelock.yaml")];
    const client = await connectClient(CLIENTS[2], { args });
    const script = 'file("a.bin", "\\255")';
    for (const { files } of [
      await client.eval(script),
      JSON.parse((await tidelock(["eval", script, ...args])).stdout),
    ]) {
      expect(files[0].path.startsWith(join(folder, "out"))).toBe(true);
      expect([...readFileSync(files[0].path)]).toEqual([255]);
      expect((await client.client.readResource({ uri: files[0].uri })).contents[0].blob).toBe("/w==");
    }
  });

  test("on an application's own server, as a resource", async () => {
    const [server, client] = [new McpServer({ name: "own", version: "1" }), new Client({ name: "test", version: "1" })];
    registerTools(server, await startApp({}), () => ANN);
    const [near, far] = InMemoryTransport.createLinkedPair();
    await Promise.all([server.connect(far), client.connect(near)]);
    const { content } = await client.callTool({ name: "eval", arguments: { script: SCRIPT } });
    expect((await client.readResource({ uri: content[1].uri })).contents[0].text).toBe("<script>");
  });

  testPostgres("through any replica, with a store on PostgreSQL", async () => {
    const store = await createDatabase("postgres");
    const replica = () => startApp({ store: store.url, files: { dir: tempFolder() }, limits: { fileBytes: 2e6 } });
    const [first, second] = [await replica(), await replica()];
    const [firstUrl, secondUrl] = [await listen(first), await listen(second)];
    const script = 'file("a.txt", ("0123456789"):rep(120000))';
    const [file] = (await (await connectClient(CLIENTS[2], { url: firstUrl })).eval(script)).files;
    const response = await fetch(new URL(new URL(file.url).pathname, secondUrl));
    expect(await response.text()).toBe("0123456789".repeat(120_000));
    expect((await errorOf(second, script)).code).toBe("too_large");
    await errorOf(second, 'file("b.txt", "x") error("late")');
    expect(await store.rows("SELECT count(*) FROM tidelock_files")).toEqual([[1]]);
  });
});
