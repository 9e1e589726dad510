import { join } from "node:path";
import { createApp } from "tidelock";
import { describe, expect, test, vi } from "vitest";
import { errorOf, memoryLog, resultOf, startApp, tempFolder } from "../../support/apps.js";
import { luaBlocks, recordingServer } from "../../support/processes.js";

let answer = () => ({ ok: true });
const server = await recordingServer((request, response) => answer(request, response));
const last = () => server.requests.at(-1);
const specFile = (spec) => join(tempFolder({ "spec.json": JSON.stringify(spec) }), "spec.json");
const sourceFor = (paths, extra, components) => ({
  openapi: specFile({ openapi: "3.0.3", paths, components }),
  baseUrl: `${server.url}/v1`,
  allow: { read: true, write: true },
  ...extra,
});
const appFor = (...given) => startApp({ sources: { api: sourceFor(...given) } });
const operation = (operationId, rest) => ({ operationId, tags: ["x"], ...rest });
const bodyOf = (type, schema, encoding) => ({ requestBody: { content: { [type]: { schema, encoding } } } });

describe("parameter styles", async () => {
  // For the text "a b", the list { "a", "b/c" } and the record { R = 1, G = 2 }, whose keys go in order.
  const CASES = [
    ["path", "simple", false, "/a%20b", "/a,b%2Fc", "/G,2,R,1"],
    ["path", "simple", true, "/a%20b", "/a,b%2Fc", "/G=2,R=1"],
    ["path", "label", false, "/.a%20b", "/.a,b%2Fc", "/.G,2,R,1"],
    ["path", "label", true, "/.a%20b", "/.a.b%2Fc", "/.G=2.R=1"],
    ["path", "matrix", false, "/;v=a%20b", "/;v=a,b%2Fc", "/;v=G,2,R,1"],
    ["path", "matrix", true, "/;v=a%20b", "/;v=a;v=b%2Fc", "/;G=2;R=1"],
    ["query", "form", false, "?v=a%20b", "?v=a,b%2Fc", "?v=G,2,R,1"],
    ["query", "form", true, "?v=a%20b", "?v=a&v=b%2Fc", "?G=2&R=1"],
    ["query", "spaceDelimited", false, "?v=a%20b", "?v=a%20b%2Fc", "?v=G%202%20R%201"],
    ["query", "pipeDelimited", false, "?v=a%20b", "?v=a%7Cb%2Fc", "?v=G%7C2%7CR%7C1"],
    ["query", "deepObject", true, "?v=a%20b", "?v%5B0%5D=a&v%5B1%5D=b%2Fc", "?v%5BG%5D=2&v%5BR%5D=1"],
    ["header", "simple", false, "a b", "a,b/c", "G,2,R,1"],
    ["header", "simple", true, "a b", "a,b/c", "G=2,R=1"],
    ["cookie", "form", false, "v=a%20b", "v=a,b%2Fc", "v=G,2,R,1"],
    ["cookie", "form", true, "v=a%20b", "v=a; v=b%2Fc", "G=2; R=1"],
  ].map((row, index) => [index, ...row]);
  const app = await appFor(
    Object.fromEntries(
      CASES.map(([n, place, style, explode]) => [
        `/${n}${place === "path" ? "/{v}" : ""}`,
        { get: operation(`op${n}`, { parameters: [{ name: "v", in: place, style, explode }] }) },
      ]),
    ),
  );

  test.each(CASES)("%i: %s, %s, explode %s", async (n, place, _style, _explode, ...expected) => {
    const seen = [];
    for (const value of ['"a b"', '{ "a", "b/c" }', "{ R = 1, G = 2 }"]) {
      await resultOf(app, `api.x.op${n}({ v = ${value} })`);
      seen.push(
        { header: last().headers.v, cookie: last().headers.cookie }[place] ?? last().url.replace(`/v1/${n}`, ""),
      );
    }
    expect(seen).toEqual(expected);
  });

  test.each([
    'op0({ v = ".." })',
    'op0({ v = "." })',
    'op0({ v = "" })',
    "op0({ v = {} })",
    "op0({ v = null })",
    'op2({ v = "." })',
    'op11({ v = "a\\r\\nX-Evil: 1" })',
  ])("the invalid call %s sends no request", async (call) => {
    const before = server.requests.length;
    expect((await errorOf(app, `api.x.${call}`)).code).toBe(call.includes("null") ? "required" : "invalid_input");
    expect(server.requests.length).toBe(before);
  });

  test("text stays inside its parameter", async () => {
    await resultOf(app, 'api.x.op0({ v = "../%2e%2e?a#b\\\\" })');
    expect(last().url).toBe("/v1/0/..%2F%252e%252e%3Fa%23b%5C");
    await resultOf(app, 'api.x.op14({ v = "1; admin=1" })');
    expect(last().headers.cookie).toBe("v=1%3B%20admin%3D1");
  });
});

describe("bodies and schemas", async () => {
  const ref = (name) => ({ $ref: `#/components/schemas/${name}` });
  const schemas = {
    Base: {
      type: "object",
      required: ["id", "name"],
      properties: { id: { type: "integer", readOnly: true }, name: { type: "string" } },
    },
    Node: {
      allOf: [
        ref("Base"),
        {
          properties: {
            big: { type: "integer" },
            meta: { type: "object" },
            children: { type: "array", items: ref("Node") },
            pet: { oneOf: [ref("Cat"), ref("Dog")] },
          },
        },
      ],
    },
    Cat: { required: ["purrs"], properties: { purrs: { type: "boolean" } } },
    Dog: { required: ["size"], properties: { size: { enum: ["s", "l"] } } },
  };
  const app = await appFor(
    {
      "/json": {
        post: operation("json", {
          ...bodyOf("application/json", ref("Node")),
          responses: { 200: { content: { "application/json": { schema: ref("Node") } } } },
        }),
      },
      "/form": { post: operation("form", bodyOf("application/x-www-form-urlencoded", { type: "object" })) },
      "/multi": {
        post: operation(
          "multi",
          bodyOf("multipart/form-data", {
            properties: {
              file: { type: "string", format: "binary" },
              meta: { type: "object" },
              tags: { type: "array" },
            },
          }),
        ),
      },
      "/raw": { put: operation("raw", bodyOf("application/octet-stream", { type: "string", format: "binary" })) },
      "/v2/things/{id}": { get: {}, put: operation("dup"), delete: operation("dup") },
    },
    {},
    { schemas },
  );

  test.each([
    [
      'json({ body = { name = "é", big = math.maxinteger, meta = {}, children = {}, pet = { size = "s" } } })',
      "application/json",
      '{"big":9223372036854775807,"children":[],"meta":{},"name":"Ã©","pet":{"size":"s"}}',
    ],
    [
      'form({ body = { a = "x&y", b = { 1, 2 }, c = { d = { { e = true } } } } })',
      "application/x-www-form-urlencoded",
      "a=x%26y&b=1&b=2&c%5Bd%5D%5B0%5D%5Be%5D=true",
    ],
    ['raw({ body = "\\255\\0" })', "application/octet-stream", "\xff\0"],
    [
      'multi({ body = { file = "\\255", meta = { a = 1 }, tags = { "t" } } })',
      "multipart/form-data; boundary=B",
      '--B\r\nContent-Disposition: form-data; name="file"; filename="file"\r\nContent-Type: application/octet-stream\r\n\r\n\xff\r\n' +
        '--B\r\nContent-Disposition: form-data; name="meta"\r\nContent-Type: application/json\r\n\r\n{"a":1}\r\n' +
        '--B\r\nContent-Disposition: form-data; name="tags"\r\n\r\nt\r\n--B--\r\n',
    ],
  ])("the call %s sends the right body", async (call, type, body) => {
    await resultOf(app, `api.x.${call}`);
    const plain = (text) => text.replace(/tidelock-[\w-]{36}/g, "B");
    expect(plain(last().headers["content-type"])).toEqual(type);
    expect(plain(last().body.toString("latin1"))).toEqual(body);
  });

  test.each([
    ["{}", "required", "body.name"],
    ['{ name = "a", children = { { name = 1 } } }', "invalid_input", "body.children[1].name"],
    ['{ name = "a", pet = { size = "m" } }', "invalid_input", "body.pet.size"],
    ['{ name = "a", nmae = 1 }', "unknown_field", "body.nmae"],
  ])("the body %s is refused as %s", async (body, code, field) => {
    expect(await errorOf(app, `api.x.json({ body = ${body} })`)).toMatchObject({ code, errors: [{ fields: [field] }] });
  });

  test("missing and clashing ids get names, and every example runs", async () => {
    const paths = (await app.docs().listCallables()).map(({ path }) => path);
    expect(paths).toEqual([
      "api.things.get_things_by_id",
      "api.x.dup",
      "api.x.dup_2",
      "api.x.form",
      "api.x.json",
      "api.x.multi",
      "api.x.raw",
    ]);
    for (const path of paths) await resultOf(app, luaBlocks(await app.docs().page(path))[0]);
    expect(await app.docs().page("api.x.json")).toMatch(/## Returns[\s\S]*children: list of api\.Node/);
  });

  test("Swagger 2.0, as YAML from a URL", async () => {
    const host = await recordingServer((_, response) =>
      response
        .writeHead(200)
        .end(`swagger: "2.0"\nhost: ${new URL(server.url).host}\nbasePath: /old\nschemes: [http]\npaths:\n  /pets:\n    post:
      operationId: addPet\n      consumes: [application/x-www-form-urlencoded]\n      responses: {}\n      parameters:
        - { name: ids, in: query, type: array, items: { type: integer } }
        - { name: tags, in: query, type: array, items: { type: string }, collectionFormat: pipes }
        - { name: all, in: query, type: array, items: { type: string }, collectionFormat: multi }
        - { name: tab, in: query, type: array, items: { type: string }, collectionFormat: tsv }
        - { name: name, in: formData, type: string }`),
    );
    const old = await startApp({ sources: { api: { openapi: host.url, allow: { write: true } } } });
    await resultOf(
      old,
      'local l = { "a", "b" } return api.pets.add_pet({ ids = { 1, 2 }, tags = l, all = l, tab = l, body = { name = "a b" } })',
    );
    expect(last().url).toBe("/old/pets?ids=1,2&tags=a%7Cb&all=a&all=b&tab=a%09b");
    expect(String(last().body)).toBe("name=a%20b");
  });
});

describe("replies and credentials", async () => {
  const extra = { name: "extra", in: "query", schema: { type: "object" } };
  const paths = {
    "/repos/{owner}": {
      get: operation("list", { parameters: [extra, { name: "X-Token", in: "header" }] }),
      post: operation("add"),
    },
    "/search": { get: operation("search", { parameters: [extra, { name: "owner", in: "query" }] }) },
    "/admin": { get: operation("admin") },
  };
  const log = memoryLog();
  const source = sourceFor(paths, { headers: { "X-Token": "token $context.token" }, fixed: { owner: "$tenant" } });
  const app = await startApp({ log, sources: { api: source }, limits: { replyBytes: 1000 } });
  const caller = { tenant: "acme", context: { token: "s3cret-token" } };
  const replyWith = (...replies) => {
    answer = (_, response) => {
      const [status, headers, body] = replies.length > 1 ? replies.shift() : replies[0];
      response.writeHead(status, headers).end(body);
    };
    return server.requests.length;
  };
  const json = { "content-type": "application/json" };

  test.each([
    [[204], true],
    [[200, { "content-type": "text/plain" }, "12"], "12"],
    [[200, { "content-type": "text/plain; charset=iso-8859-1" }, Buffer.from([0xe9])], "é"],
    [[200, { "content-type": "image/png" }, Buffer.from([255])], { base64: "/w==" }],
    [[200, json, '{"id":9007199254740993,"echo":"s3cret-token"}'], { id: 9007199254740993n, echo: "[hidden]" }],
  ])("the response %j is decoded for the script", async (reply, expected) => {
    replyWith(reply);
    expect(await resultOf(app, "api.x.list()", caller)).toEqual(expected);
    expect(last()).toMatchObject({ url: "/v1/repos/acme", headers: { "x-token": "token s3cret-token" } });
  });

  test("what the host sets reaches no page, error or log, and no script can set it", async () => {
    replyWith([401, json, '{"message":"token s3cret-token is not for acme"}']);
    const error = await errorOf(app, "api.x.list()", caller);
    expect(error).toMatchObject({
      code: "upstream_error",
      status: 401,
      body: { message: "[hidden] is not for [hidden]" },
    });
    expect(JSON.stringify([error, await app.docs(caller).page("api.x.list,api.x.search")])).not.toMatch(
      /s3cret|acme|owner|token/i,
    );
    expect(JSON.stringify(log.lines)).not.toContain("s3cret");
    const before = server.requests.length;
    expect((await errorOf(app, "api.x.list({ owner = 'other' })", caller)).code).toBe("unknown_field");
    expect((await errorOf(app, "api.x.search({ extra = { Owner = 'other' } })", caller)).code).toBe("invalid_input");
    expect((await errorOf(app, "api.x.admin()", caller)).code).toBe("unknown_callable");
    for (const lacking of [{ tenant: "acme" }, { context: caller.context }, { ...caller, context: { token: "a\nb" } }])
      expect((await errorOf(app, "api.x.list()", lacking)).code).toBe("forbidden");
    expect(server.requests.length).toBe(before);
  });

  test("a redirect is followed only on the same origin", async () => {
    const other = await recordingServer();
    replyWith([302, { location: "/moved" }], [307, { location: other.url }]);
    expect(await errorOf(app, "api.x.list()", caller)).toMatchObject({ code: "upstream_error", status: 307 });
    expect({ url: last().url, requests: other.requests }).toEqual({ url: "/moved", requests: [] });
  });

  test("only idempotent requests are retried", async () => {
    let before = replyWith([429, { "retry-after": "0" }], [503], [200, json, "1"]);
    expect(await resultOf(app, "api.x.list()", caller)).toBe(1);
    expect(server.requests.length - before).toBe(3);
    before = replyWith([503, { "retry-after": "0" }]);
    expect((await app.eval("api.x.add()", caller)).writes).toEqual([
      { call: "api.x.add", count: 1, status: "unknown" },
    ]);
    replyWith([429, { "retry-after": "3600" }]);
    expect((await errorOf(app, "api.x.list()", caller)).message).toContain("Retry in 3600 s");
    expect(server.requests.length - before).toBe(2);
  });

  test("each follows next links on the same origin, and says so when one leads elsewhere", async () => {
    const link = (url) => ({ ...json, link: `</first>; rel="prev", <${url}>; rel="next"` });
    replyWith(
      [200, link("?page=2"), "[1]"],
      [200, link("/3"), '{"items":[2]}'],
      [200, link("http://127.0.0.1:1/4"), "[3]"],
    );
    expect(await app.eval("for n in each(api.x.list) do print(n) end", caller)).toMatchObject({
      output: ["1", "2", "3"],
      error: { code: "upstream_error", message: expect.stringContaining("another origin") },
    });
    replyWith([200, link("?page=2"), "[1]"], [200, json, "[2]"]);
    expect(await resultOf(app, "local s = 0 for n in each(api.x.list) do s = s + n end return s", caller)).toBe(3);
  });

  test("a write that was accepted is not called failed when the page that it leads to is", async () => {
    replyWith([303, { location: "/made" }], [404, {}]);
    expect((await app.eval("api.x.add()", caller)).writes).toEqual([
      { call: "api.x.add", count: 1, status: "unknown" },
    ]);
  });

  test("a reply is capped, a call ends with its script, and a write with no reply is unknown", async () => {
    replyWith([200, {}, "x".repeat(2000)]);
    expect((await errorOf(app, "api.x.list()", caller)).code).toBe("too_large");
    const [stop, closed] = [new AbortController(), vi.fn()];
    answer = (_, response) => new Promise((resolve) => response.on("close", () => resolve(closed())) && stop.abort());
    expect(await app.eval("api.x.add()", { ...caller, signal: stop.signal })).toMatchObject({
      error: { code: "cancelled" },
      writes: [{ status: "unknown" }],
    });
    await vi.waitFor(() => expect(closed).toHaveBeenCalled(), 5000);
    answer = (_, response) => response.destroy();
    expect(await app.eval("api.x.add()", caller)).toMatchObject({
      error: { code: "unavailable" },
      writes: [{ status: "unknown" }],
    });
  });

  test.each([
    [{ allow: undefined }, "admin list search"],
    [{ allow: { read: true, "x.a*": [{ when: { role: "admin" } }], admin: false } }, "list search"],
    [{ allow: { "x.*": true }, exclude: ["x.l*"] }, "add admin search"],
    [{ fixed: { owner: "a" }, include: ["admin", "x.list"] }, "admin list"],
  ])("the settings %j make %s visible", async (settings, names) => {
    const callables = await (await appFor(paths, settings)).docs().listCallables();
    expect(callables.map(({ path }) => path.slice(6)).join(" ")).toBe(names);
  });

  test("a misspelt name in a rule stops the start", async () => {
    await expect(createApp({ sources: { api: sourceFor(paths, { exclude: ["x.admn"] }) } })).rejects.toThrow(
      "Did you mean `x.admin`",
    );
  });
});

test("pages of a large, cyclic spec stay small, and its list comes in parts", async () => {
  const ref = (n) => ({ $ref: `#/components/schemas/T${n % 300}` });
  const range = (length, entry) => Object.fromEntries(Array.from({ length }, (_, n) => entry(n)));
  const schemas = range(300, (n) => [
    `T${n}`,
    {
      properties: range(150, (f) => [
        `field_${f}`,
        f % 2 ? ref(n + f) : { anyOf: [ref(n * f), { type: "array", items: ref(f) }] },
      ]),
    },
  ]);
  const paths = range(600, (n) => [
    `/${n}`,
    {
      post: {
        operationId: `op${n}`,
        tags: [n < 500 ? "big" : "small"],
        ...bodyOf("application/json", ref(n)),
        responses: { 200: { content: { "application/json": { schema: ref(n) } } } },
      },
    },
  ]);
  const docs = (await appFor(paths, {}, { schemas })).docs();
  for (const name of ["api.big.op1", "api.T1"]) expect((await docs.page(name)).length).toBeLessThan(16_000);
  expect(await docs.listing()).toContain("- `api.big`: 500 callables\n- `api.small`: 100 callables");
  const listed = [];
  for (let cursor = ""; cursor !== undefined; ) {
    const text = await docs.listing({ prefix: "api.big", cursor });
    listed.push(...text.match(/^- `\S+`/gm));
    cursor = /cursor "(\w+)"/.exec(text)?.[1];
  }
  expect(listed.length).toBe(500);
  expect(new Set(listed).size).toBe(500);
});

test("a fixed input holds in each item of a list and in a form's nested table, and stays in the data", async () => {
  const item = { properties: { projectKey: { type: "string" }, n: {} } };
  const app = await appFor(
    {
      "/many": { post: operation("many", bodyOf("application/json", { type: "array", items: item })) },
      "/form": { post: operation("form", bodyOf("application/x-www-form-urlencoded", item, { n: { style: "form" } })) },
    },
    { fixed: { projectKey: "$tenant" }, include: ["many", "form"] },
  );
  const caller = { tenant: "PLATFORM" };
  answer = () => ({ key: "PLATFORM-12" });
  expect(await resultOf(app, "api.x.many({ body = { { n = 1 } } }).key", caller)).toBe("PLATFORM-12");
  expect(String(last().body)).toBe('[{"n":1,"projectKey":"PLATFORM"}]');
  await app.eval("api.x.many({ body = { { n = 2, projectKey = 'OTHER' } } })", caller);
  await resultOf(app, "api.x.form({ body = { n = { a = 1, projectKey = 'OTHER' } } })", caller);
  expect(String(last().body)).toBe("a=1&projectKey=PLATFORM");
  expect(server.requests.filter(({ body }) => body.includes("OTHER"))).toEqual([]);
});

test("null does not pass for a required parameter", async () => {
  const app = await appFor({
    "/q": { get: operation("q", { parameters: [{ name: "v", in: "query", required: true }] }) },
  });
  expect((await errorOf(app, "api.x.q({ v = null })")).code).toBe("required");
});

test.each(["app_key", "subscriptionKey", "cookie"])("a reply does not echo the fixed input %s", async (name) => {
  const parameters = [{ name, in: "query" }];
  const app = await appFor({ "/q": { get: operation("q", { parameters }) } }, { fixed: { [name]: "s3cret-value" } });
  answer = ({ url }) => ({ url });
  expect(await resultOf(app, "api.x.q().url")).toBe(`/v1/q?${name}=[hidden]`);
});
