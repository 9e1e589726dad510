// Habits of FastAPI, Django REST framework and NestJS.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { inQuery, queryOf, replying, specFile } from "../../support/apis.js";
import { errorOf, resultOf, startApp, tempFolder } from "../../support/apps.js";
import { luaBlocks, recordingServer, tidelock } from "../../support/processes.js";

const object = (properties, required) => ({ type: "object", properties, required });
const TEXT = { type: "string" };
const taking = (content) => ({
  requestBody: { content: Object.fromEntries(Object.entries(content).map(([type, schema]) => [type, { schema }])) },
});

async function apiWith(paths, answer, settings) {
  const server = await recordingServer(answer);
  const openapi = specFile({ openapi: "3.0.3", paths });
  const source = { openapi, baseUrl: server.url, allow: { read: true, write: true }, ...settings };
  return { app: await startApp({ sources: { api: source } }), sent: () => server.requests.at(-1), server };
}

test("a download is given where the spec promises JSON of any shape, but a login page is an error", async () => {
  let headers = { "content-type": "text/csv", "content-disposition": "attachment; filename=a.csv" };
  const { app } = await apiWith({ "/x": { get: { operationId: "get", ...replying({}) } } }, (_, response) =>
    response.writeHead(200, headers).end(headers["content-disposition"] ? "a,b\n1,2\n" : "<html>Sign in</html>"),
  );
  expect(await resultOf(app, "api.x.get()")).toBe("a,b\n1,2\n");
  headers = { "content-type": "text/html" };
  expect((await errorOf(app, "api.x.get()")).code).toBe("upstream_error");
});

test("a GET with no body gives empty text for a file, and else nil", async () => {
  const paths = {
    "/x/file": { get: { operationId: "file", ...replying({ ...TEXT, format: "binary" }, "application/octet-stream") } },
    "/x": { get: { operationId: "get" } },
  };
  const { app } = await apiWith(paths, (_, response) => response.writeHead(200).end());
  const script = "local value, err = api.x.get() return { api.x.file(), type(value), type(err) }";
  expect(await resultOf(app, script)).toEqual(["", "nil", "nil"]);
});

test("a date given for an instant is its midnight", async () => {
  const parameters = [inQuery("since", "string", { format: "date-time" })];
  const { app, sent } = await apiWith({ "/x": { get: { operationId: "get", parameters } } });
  await resultOf(app, 'api.x.get({ since = "2026-03-01" })');
  expect(queryOf(sent())).toEqual({ since: "2026-03-01T00:00:00Z" });
});

test.each(["binary", "uri"])("a file of the format %s goes as multipart where JSON is offered too", async (format) => {
  const schema = object({ title: TEXT, scan: { ...TEXT, format } });
  const post = { operationId: "add", ...taking({ "application/json": schema, "multipart/form-data": schema }) };
  const { app, sent } = await apiWith({ "/x": { post } });
  await resultOf(app, 'api.x.add({ body = { title = "t", scan = { content = "abc", filename = "a.txt" } } })');
  const form = await new Response(sent().body, {
    headers: { "content-type": sent().headers["content-type"] },
  }).formData();
  expect([form.get("title"), form.get("scan").name, await form.get("scan").text()]).toEqual(["t", "a.txt", "abc"]);
  await resultOf(app, 'api.x.add({ body = { title = "t" } })');
  expect(JSON.parse(sent().body)).toEqual({ title: "t" });
});

test.each([[false], [["x.other"]]])("`validate: %j` sends a value that the spec types wrongly", async (validate) => {
  const body = taking({ "application/json": object({ tags: TEXT, owner: TEXT }) });
  const paths = { "/x": { post: { operationId: "add", ...body }, put: { operationId: "other", ...body } } };
  const { app, sent } = await apiWith(paths, undefined, { validate, fixed: { owner: "acme" } });
  await resultOf(app, 'api.x.add({ body = { tags = { a = 1 }, owner = "another" } })');
  expect(JSON.parse(sent().body)).toEqual({ tags: { a: 1 }, owner: "acme" });
  expect((await errorOf(app, "api.x.add({ bdy = {} })")).code).toBe("unknown_field");
  const { error } = await app.eval("api.x.other({ body = { tags = { a = 1 } } })");
  expect(error?.code).toBe(validate ? "invalid_input" : undefined);
});

test("a POST that is answered with 503 may have happened", async () => {
  const { app } = await apiWith({ "/x": { post: { operationId: "add" } } }, (_, response) =>
    response.writeHead(503).end(),
  );
  expect((await app.eval("api.x.add()")).writes).toMatchObject([{ status: "unknown" }]);
});

test("a header that cannot hold a caller's name says so", async () => {
  const headers = { "X-Name": "$actor.name" };
  const { app, server } = await apiWith({ "/x": { get: { operationId: "get" } } }, undefined, { headers });
  expect((await errorOf(app, "api.x.get()", { actor: { name: "Marić" } })).message).toMatch(/`X-Name`.*beyond Latin-1/);
  expect(server.requests).toEqual([]);
});

test("the example sends an optional body that has required fields", async () => {
  const post = { operationId: "add", ...taking({ "application/json": object({ name: TEXT }, ["name"]) }) };
  const { app, sent } = await apiWith({ "/x": { post } });
  await resultOf(app, luaBlocks(await app.docs().page("api.x.add")).at(-1));
  expect(JSON.parse(sent().body)).toEqual({ name: expect.any(String) });
});

test.each(["read_flow", "flows.read_flow", "api.flows.read_flow"])(
  "an operation of FastAPI answers to its function's name, and `exclude: [%s]` hides both names",
  async (name) => {
    const parameters = [{ name: "id", in: "path", required: true, schema: TEXT }];
    const paths = { "/flows/{id}": { get: { operationId: "read_flow_flows__id__get", parameters } } };
    const calls = ["read_flow", "read_flow_flows_id_get"].map((each) => `api.flows.${each}({ id = "a" })`);
    const [open, closed] = [await apiWith(paths, () => 7), await apiWith(paths, () => 7, { exclude: [name] })];
    for (const call of calls) {
      expect(await resultOf(open.app, call)).toBe(7);
      await errorOf(closed.app, call);
    }
    expect(closed.server.requests).toEqual([]);
  },
);

test("init does not propose `mark as read` as a read, and names a login page as the cause", async () => {
  const paths = {
    "/notes": { put: { operationId: "notifyReadList" }, post: { operationId: "readAll", summary: "Mark all as read" } },
    "/search": { post: { operationId: "search" } },
  };
  const cwd = tempFolder({
    "spec.json": JSON.stringify({ openapi: "3.0.3", servers: [{ url: "http://127.0.0.1:9" }], paths }),
  });
  await tidelock(["init", "--openapi", "spec.json"], { cwd });
  expect(readFileSync(join(cwd, "tidelock.yaml"), "utf8")).toContain("# reads: [search.search]");
  const login = await recordingServer((_, response) => response.writeHead(200).end("<!doctype html><p>a: b: c"));
  expect((await tidelock(["init", "--openapi", login.url], { cwd: tempFolder() })).stderr).toContain("a login page");
});
