import { once } from "node:events";
import { createServer, request as forward } from "node:http";
import { expect, test } from "vitest";
import { inQuery, queryOf, replying, specFile } from "../../support/apis.js";
import { atEnd, errorOf, resultOf, startApp } from "../../support/apps.js";
import { recordingServer, tidelock } from "../../support/processes.js";

let answer = () => ({});
const server = await recordingServer((request, response) => answer(request, response));
const last = () => server.requests.at(-1);
const allow = { read: true, write: true };
const appFor = (spec, extra, files) =>
  startApp({
    sources: { api: { openapi: specFile({ openapi: "3.1.0", ...spec }, files), baseUrl: server.url, allow, ...extra } },
  });
const op = (operationId, rest) => ({ operationId, tags: ["x"], ...rest });
const taking = (type, schema) => ({ requestBody: { content: { [type]: { schema } } } });
const posting = (type, schema, rest) => ({ paths: { "/p": { post: op("post", taking(type, schema)) } }, ...rest });
const sent = async (app, script) => (await resultOf(app, `assert(${script})`)) && String(last().body);
const check = (spec, extra, files) => {
  const sources = { api: { openapi: specFile({ openapi: "3.1.0", ...spec }, files), baseUrl: server.url, ...extra } };
  return tidelock(["check", "--config", specFile({ sources })]);
};

test("references to other files are followed, and one that cannot be is warned of", async () => {
  const files = {
    "parts/ops.yaml": `find: { operationId: find, tags: [x], parameters: [{ $ref: "../shared.yaml#/q" }] }\nitem: { post: { operationId: add, tags: [x], requestBody: { $ref: "#/body" } } }
body: { content: { application/json: { schema: { $ref: "node.yaml" } } } }`,
    "parts/node.yaml": 'properties: { n: { type: integer }, next: { $ref: "node.yaml" } }',
    "shared.yaml": "q: { name: q, in: query, required: true }",
  };
  const paths = { "/a": { get: { $ref: "parts/ops.yaml#/find" } }, "/b": { $ref: "parts/ops.yaml#/item" } };
  const app = await appFor({ paths }, {}, files);
  await resultOf(app, 'assert(api.x.find({ q = "z" })) assert(api.a.get_a({ q = "the name that it had" }))');
  expect(await sent(app, "api.x.add({ body = { next = { n = 1 } } })")).toBe('{"next":{"n":1}}');
  expect((await errorOf(app, "api.x.add({ body = { next = { m = 1 } } })")).code).toBe("unknown_field");
  const parameters = [{ $ref: "gone.yaml#/q" }, { $ref: `${server.url}/q.yaml` }, { $ref: "#/nothing" }];
  const { stdout } = await check({ paths: { "/c": { get: { parameters }, trace: {} } } });
  expect(stdout.match(/^warning: api: .*(gone\.yaml|q\.yaml|#\/nothing|TRACE)/gm)).toHaveLength(4);
  expect(server.requests.some(({ url }) => url === "/q.yaml")).toBe(false);
});

test("shared Swagger 2 parameters, and OpenAPI 3.2's methods and query string", async () => {
  const parameters = { thing: { name: "thing", in: "body", schema: { $ref: "#/definitions/Thing" } } };
  const paths = {
    "/a": {
      parameters: [{ $ref: "#/parameters/thing" }],
      post: op("add"),
      put: op("put", { parameters: [{ $ref: "#/parameters/thing" }] }),
    },
  };
  const old = await appFor({
    openapi: undefined,
    swagger: "2.0",
    parameters,
    paths,
    definitions: { Thing: { properties: { n: { type: "integer" } } } },
  });
  for (const name of ["add", "put"]) expect(await sent(old, `api.x.${name}({ body = { n = 1 } })`)).toBe('{"n":1}');
  const whole = {
    name: "all",
    in: "querystring",
    content: { "application/x-www-form-urlencoded": { schema: { type: "object" } } },
  };
  const item = {
    query: op("ask", taking("application/json", {})),
    additionalOperations: { COPY: op("copy", { parameters: [whole] }) },
  };
  const app = await appFor({ openapi: "3.2.0", paths: { "/a": item } }, { query: { key: "host" } });
  await resultOf(app, "assert(api.x.ask({ body = { q = 1 } }))", { readOnly: true });
  expect(last().method).toBe("QUERY");
  expect(String(last().body)).toBe('{"q":1}');
  await resultOf(app, 'assert(api.x.copy({ all = { to = "a&b" } }))');
  expect({ method: last().method, url: last().url }).toEqual({ method: "COPY", url: "/a?key=host&to=a%26b" });
  expect((await errorOf(app, 'api.x.copy({ all = { key = "mine" } })')).code).toBe("invalid_input");
});

test("the plain name is the plain parameter's, and earlier names keep working", async () => {
  const app = await appFor({
    paths: {
      "/a": {
        get: op("list", { parameters: ["DateSent", "DateSent<", "DateSent>", "Until<"].map((name) => inQuery(name)) }),
      },
    },
  });
  await resultOf(app, 'api.x.list({ date_sent = "a", date_sent_lt = "b", date_sent_query = "c", until_ = "d" })');
  expect(queryOf(last())).toEqual({ DateSent: "a", "DateSent<": "b", "DateSent>": "c", "Until<": "d" });
  expect(await app.docs().page("api.x.list")).toContain("`date_sent_gt`");
});

test("`reads` and `writes` say what a method does not", async () => {
  const app = await appFor(
    { paths: { "/s": { post: op("search") }, "/r": { get: op("revoke") } } },
    { reads: ["*.search"], writes: ["x.revoke"] },
  );
  answer = () => [1, 2];
  expect(
    await resultOf(app, "local n = 0 for _ in each(api.x.search) do n = n + 1 end return n", { readOnly: true }),
  ).toBe(2);
  expect((await errorOf(app, "api.x.revoke()", { readOnly: true })).code).toBe("read_only");
  answer = (_, response) => response.writeHead(503).end();
  const before = server.requests.length;
  await errorOf(app, "api.x.revoke()");
  expect(server.requests.length - before).toBe(1);
});

test("keys in the query string are sent and redacted, and `secrets` says exactly what is", async () => {
  answer = ({ url, headers }) => ({ url, issue: `${headers["x-project-key"]}-12` });
  const spec = {
    paths: { "/a": { get: op("get", { parameters: [{ ...inQuery("appid"), required: true }] }) } },
    components: { securitySchemes: { key: { type: "apiKey", in: "query", name: "appid" } } },
  };
  const settings = {
    query: { appid: "s3cret one" },
    headers: { "X-Project-Key": "BILLING" },
    baseUrl: `${server.url}?api_key=s3cret-two`,
  };
  expect(await resultOf(await appFor(spec, settings), "api.x.get()")).toEqual({
    url: "/a?api_key=[hidden]&appid=[hidden]",
    issue: "[hidden]-12",
  });
  const exact = { ...settings, secrets: ["appid", "api_key"] };
  expect(await resultOf(await appFor(spec, exact), "api.x.get()")).toEqual({
    url: "/a?api_key=[hidden]&appid=[hidden]",
    issue: "BILLING-12",
  });
  expect((await check(spec, exact)).stdout).toContain(
    "Redacted from replies: appid, api_key. Not redacted: X-Project-Key.",
  );
  await expect(appFor(spec, { ...settings, secrets: ["apid"] })).rejects.toThrow("Did you mean `appid`?");
});

test("a reply that is not the promised JSON is an error, and bytes stay bytes", async () => {
  const app = await appFor({
    paths: {
      "/a": { get: op("get", replying({ type: "object" })) },
      "/f": { get: op("file", replying({}, "application/pdf")) },
    },
  });
  const reply = (type, body) => {
    answer = (_, response) => response.writeHead(200, { "content-type": type }).end(body);
  };
  for (const [type, body] of [
    ["text/html", "<form>"],
    ["application/json", '{"items":'],
    ["application/json", ""],
  ]) {
    reply(type, body);
    expect(await errorOf(app, "api.x.get()")).toMatchObject({ code: "upstream_error", status: 200 });
  }
  reply("text/plain", '{"a":1}');
  expect(await resultOf(app, "api.x.get()")).toEqual({ a: 1 });
  reply("application/pdf; charset=iso-8859-1", Buffer.from([0x25, 0xe2, 0xe3, 0xcf]));
  expect(await resultOf(app, "#api.x.file()")).toBe(4);
  answer = () => ({});
});

test("bodies and defaults go as the API expects them", async () => {
  const lines = await appFor(posting("application/x-ndjson", { type: "string" }));
  expect(await sent(lines, "api.x.post({ body = { { a = 1 }, { a = 2 } } })")).toBe('{"a":1}\n{"a":2}\n');
  expect(await sent(lines, `api.x.post({ body = '{"a":1}\\n' })`)).toBe('{"a":1}\n');
  const form = await appFor(posting("application/x-www-form-urlencoded", { properties: { tags: { type: "array" } } }));
  expect(await sent(form, "api.x.post({ body = { tags = {} } })")).toBe("tags=");
  const parameters = [{ ...inQuery("v", "string", { default: "2" }), required: true }];
  const free = await appFor({
    paths: { "/p": { post: op("post", { parameters, ...taking("application/json", { type: "object" }) }) } },
  });
  expect(await free.docs().page("api.x.post")).toContain('json.decode("{}")');
  expect(await sent(free, 'api.x.post({ body = { query = { all = json.decode("{}") } } })')).toBe(
    '{"query":{"all":{}}}',
  );
  expect(last().url).toBe("/p?v=2");
});

test("valid calls on composed schemas are sent", async () => {
  const ref = (name) => ({ $ref: `#/components/schemas/${name}` });
  const components = {
    schemas: {
      Id: { type: "integer" },
      Pet: { discriminator: { propertyName: "kind" }, properties: { kind: { type: "string" } } },
    },
  };
  const part = (name) => ({ properties: { meta: { properties: { [name]: { type: "integer" } } } } });
  for (const [schema, body, json] of [
    [
      { required: ["id", "n"], properties: { id: { allOf: [ref("Id")], readOnly: true }, n: ref("Id") } },
      "{ n = 1 }",
      { n: 1 },
    ],
    [ref("Pet"), '{ kind = "cat", lives = 9 }', { kind: "cat", lives: 9 }],
    [{ allOf: [part("a"), part("b")] }, "{ meta = { a = 1, b = 2 } }", { meta: { a: 1, b: 2 } }],
  ])
    expect(
      JSON.parse(
        await sent(await appFor(posting("application/json", schema, { components })), `api.x.post({ body = ${body} })`),
      ),
    ).toEqual(json);
  expect(await sent(await appFor(posting("application/xml", part("a"))), 'api.x.post({ body = "<a/>" })')).toBe("<a/>");
  const tokened = posting("application/x-www-form-urlencoded", {
    required: ["token"],
    properties: { token: {}, a: {} },
  });
  tokened.paths["/p"].post.parameters = [{ name: "token", in: "header", required: true }];
  expect(
    await sent(await appFor(tokened, { headers: { Authorization: "Bearer x" } }), "api.x.post({ body = { a = 1 } })"),
  ).toBe("a=1");
});

test("uploads have a name and a type, and may be optional or several", async () => {
  const file = { type: "string", contentMediaType: "image/png" };
  const properties = {
    one: file,
    maybe: { anyOf: [{ type: "string", format: "binary" }, { type: "null" }] },
    many: { anyOf: [{ type: "array", items: file }, { type: "null" }] },
  };
  const app = await appFor(posting("multipart/form-data", { properties }));
  await resultOf(
    app,
    `assert(api.x.post({ body = { one = "\\255", maybe = { content = "b", filename = 'é"\\r\\n.txt', type = "text/plain" }, many = { "c", { content = "d", filename = "d.png" } } } }))`,
  );
  const form = await new Response(last().body, { headers: last().headers }).formData();
  const files = [...form].map(([key, { name, type, size }]) => [key, name, type, size]).sort();
  expect(files).toEqual([
    ["many", "d.png", "image/png", 1],
    ["many", "many", "image/png", 1],
    ["maybe", 'é"\r\n.txt', "text/plain", 1],
    ["one", "one", "image/png", 1],
  ]);
  expect((await errorOf(app, 'api.x.post({ body = { one = { content = "a", type = "a/b\\r\\nX: y" } } })')).code).toBe(
    "invalid_input",
  );
});

test("`raw` gives the whole reply through the gate, unless a source has that name", async () => {
  answer = (_, response) => response.writeHead(201, { location: "/p/7", "set-cookie": "session=1" }).end("made");
  const app = await appFor(posting("application/json", {}));
  const { result, writes } = await app.eval("raw(api.x.post, { body = { a = 1 } })");
  expect(result.status).toBe(201);
  expect(result.headers.location).toBe("/p/7");
  expect(result.headers["set-cookie"]).toBe(undefined);
  expect(result.body).toBe("made");
  expect(writes[0].status).toBe("committed");
  expect((await errorOf(app, "raw(api.x.post, {})", { readOnly: true })).code).toBe("read_only");
  expect(await resultOf(await startApp({ globals: { raw: 1 } }), "raw")).toBe(1);
  answer = () => ({});
});

test("an operation's own server is used on the API's origin, and elsewhere only where that is allowed", async () => {
  const other = await recordingServer();
  const paths = {
    "/a": { get: op("near", { servers: [{ url: "https://api.example/v2" }] }) },
    "/b": { servers: [{ url: other.url }], get: op("far") },
  };
  const spec = { servers: [{ url: "https://api.example/v1" }], paths };
  const app = await appFor(spec);
  await resultOf(app, "assert(api.x.near())");
  expect({ url: last().url, message: (await errorOf(app, "api.x.far()")).message, requests: other.requests }).toEqual({
    url: "/v2/a",
    message: expect.stringContaining("`origins`"),
    requests: [],
  });
  await resultOf(await appFor(spec, { origins: [other.url] }), "assert(api.x.far())");
  expect(other.requests).toHaveLength(1);
});

test("a spec's URL gets the credentials only on the API's origin", async () => {
  const guarded = ({ headers }, response) =>
    headers.authorization ? { openapi: "3.0.3", paths: { "/a": { get: op("get") } } } : response.writeHead(401).end();
  const elsewhere = await recordingServer(guarded);
  answer = guarded;
  const source = (url) => ({
    openapi: `${url}/spec`,
    baseUrl: server.url,
    headers: { Authorization: "Bearer s3cret" },
  });
  const app = await startApp({ sources: { near: source(server.url), far: source(elsewhere.url) } });
  expect(await resultOf(app, "return near.x.get().openapi, select(2, far.x.get()).code")).toEqual([
    "3.0.3",
    "unavailable",
  ]);
  expect(elsewhere.requests.filter(({ headers }) => headers.authorization)).toEqual([]);
  answer = () => ({});
});

test("HTTP_PROXY and NO_PROXY are honoured", async () => {
  const proxied = [];
  const proxy = createServer((request, response) => {
    proxied.push(request.url);
    forward(request.url, (reply) => reply.pipe(response)).end();
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  atEnd(() => proxy.close());
  const args = [
    "eval",
    "--openapi",
    specFile({ openapi: "3.0.3", paths: { "/a": { get: op("get") } } }),
    "--base-url",
    server.url,
    "api.x.get()",
  ];
  const env = { HTTP_PROXY: `http://127.0.0.1:${proxy.address().port}`, http_proxy: undefined, no_proxy: undefined };
  for (const NO_PROXY of ["", "127.0.0.1"]) expect((await tidelock(args, { env: { ...env, NO_PROXY } })).code).toBe(0);
  expect(proxied).toEqual([`${server.url}/a`]);
});

test.each(["put", "patch", "delete"])("a %s that is answered with 302 is sent nowhere again", async (method) => {
  const moving = await recordingServer((_, response) => response.writeHead(302, { location: "/posts" }).end());
  const openapi = specFile({ openapi: "3.0.3", paths: { "/posts/1": { [method]: { operationId: "change" } } } });
  const app = await startApp({ sources: { api: { openapi, baseUrl: moving.url, allow: { write: true } } } });
  const { error, writes } = await app.eval("api.posts.change()");
  expect(error.status).toBe(302);
  expect(writes[0].status).toBe("unknown");
  expect(moving.requests.length).toBe(1);
});

test.each([
  [undefined, "BILLING [hidden]"],
  [["X-Project-Key"], "[hidden] abc-123-def"],
])("with `secrets` as %j, a file loses only what is surely a secret", async (secrets, expected) => {
  const files = await recordingServer((_, response) =>
    response.writeHead(200, { "content-type": "application/zip" }).end(Buffer.from("ÿBILLING abc-123-def", "latin1")),
  );
  const openapi = specFile({ openapi: "3.0.3", paths: { "/file": { get: { operationId: "get" } } } });
  const headers = { "X-Project-Key": "BILLING", Authorization: "Bearer abc-123-def" };
  const app = await startApp({ sources: { api: { openapi, baseUrl: files.url, headers, secrets } } });
  expect(await resultOf(app, "api.file.get():sub(2)")).toBe(expected);
});
