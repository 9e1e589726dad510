import { describe, expect, test } from "vitest";
import { ALL_IDS, ITEMS, inQuery, pageAt, queryOf, replying, specFile, walking } from "../support/apis.js";
import { action, errorOf, resultOf, startApp } from "../support/apps.js";
import { recordingServer } from "../support/processes.js";

let answer;
const server = await recordingServer((request, response) => answer(queryOf(request), response, request));
const number = (name, rest) => inQuery(name, "integer", rest);
const text = (value) => (value === null ? null : `t${value}`);
const after = (token) => pageAt(token?.slice(1));
const numbered = (page, first = 1) => pageAt((Math.max(Number(page ?? first), first) - first) * 10);

async function appWith(parameters, serve, settings = {}, operation = {}) {
  answer = serve;
  const paths = { "/list": { get: { tags: ["x"], operationId: "list", parameters, ...operation } } };
  return startApp({
    sources: { api: { openapi: specFile({ openapi: "3.0.3", paths }), baseUrl: server.url, ...settings } },
  });
}

test.each([
  [
    "a cursor in a table of facts",
    [inQuery("cursor")],
    ({ cursor }) => ({
      ok: true,
      channels: after(cursor).items,
      response_metadata: { next_cursor: text(after(cursor).next) ?? "" },
    }),
  ],
  [
    "a token that the last page leaves out",
    [inQuery("pageToken")],
    ({ pageToken }) => ({ files: after(pageToken).items, nextPageToken: text(after(pageToken).next) ?? undefined }),
  ],
  [
    "a token called an offset",
    [inQuery("offset")],
    ({ offset }) => ({ records: after(offset).items, offset: text(after(offset).next) ?? undefined }),
  ],
  [
    "page info",
    [inQuery("after")],
    (query) => ({
      nodes: after(query.after).items,
      pageInfo: { endCursor: text(after(query.after).next) ?? "end", hasNextPage: !!after(query.after).next },
    }),
  ],
  [
    "the last id",
    [inQuery("starting_after")],
    ({ starting_after: id }) => ({ data: pageAt(id).items, has_more: !!pageAt(id).next }),
  ],
  ["an offset", [number("offset"), number("limit", { default: 50 })], ({ offset }) => pageAt(offset).items],
  [
    "an offset from 1",
    [number("startIndex", { minimum: 1 }), number("count")],
    ({ startIndex = 1 }) => ({ totalResults: 25, Resources: pageAt(startIndex - 1).items }),
  ],
  ["pages from 1", [number("page")], ({ page }) => numbered(page).items],
  ["pages from 0", [number("page")], ({ page }) => numbered(page, 0).items],
  [
    "pages that are counted",
    [number("page")],
    ({ page = 1 }) => ({ files: numbered(Math.min(page, 3)).items, paging: { page: Number(page), pages: 3 } }),
  ],
  [
    "pages, of a server that gives all when none is named",
    [number("page")],
    ({ page }) => (page ? numbered(page).items : ITEMS),
  ],
  [
    "a next URL",
    [],
    ({ at }) => ({
      count: 25,
      results: pageAt(at).items,
      next: pageAt(at).next && `${server.url}/list?at=${pageAt(at).next}`,
    }),
  ],
  [
    "a next link",
    [],
    ({ at }) => ({
      _embedded: { rows: pageAt(at).items },
      _links: { next: pageAt(at).next ? { href: `/list?at=${pageAt(at).next}` } : undefined },
    }),
  ],
  [
    "an offset that only its echo says is from 1",
    [number("startIndex"), number("count")],
    ({ startIndex = 1 }) => ({ totalResults: 25, startIndex, Resources: pageAt(startIndex - 1).items }),
  ],
  [
    "an offset that nothing says is from 1",
    [number("start"), number("count")],
    ({ start = 1 }) => pageAt(start - 1).items,
  ],
  [
    "pages whose items differ each time",
    [number("page")],
    ({ page }) => numbered(page).items.map((item) => ({ ...item, url: Math.random() })),
  ],
  [
    "a token in any table",
    [inQuery("cursor")],
    ({ cursor }) => ({ result: after(cursor).items, about: { next_cursor: text(after(cursor).next) } }),
  ],
  [
    "a token that looks like a path",
    [inQuery("cursor")],
    ({ cursor }) => {
      const { items, next } = pageAt(cursor?.slice(-2));
      return { items, next: next && `${cursor ? "/9j/" : "t"}${next}` };
    },
  ],
  [
    "a list of links",
    [],
    ({ at }) => ({
      items: pageAt(at).items,
      links: pageAt(at).next ? [{ rel: "next", href: `/list?at=${pageAt(at).next}` }] : [],
    }),
  ],
  [
    "a flag that is a number, beside an echo of the cursor",
    [inQuery("after"), number("limit", { default: 20 })],
    ({ after: id = null }) => ({ data: pageAt(id ?? 0).items, has_more: pageAt(id ?? 0).next ? 1 : 0, cursor: id }),
  ],
  [
    "a total, past an empty `next`",
    [number("offset")],
    ({ offset }) => ({ items: pageAt(offset).items, total: 25, next: null }),
  ],
  [
    "a next offset, past a total of one page",
    [number("offset")],
    ({ offset }) => ({
      items: pageAt(offset).items,
      total: pageAt(offset).items.length,
      next_offset: pageAt(offset).next,
    }),
  ],
  [
    "a list beside facets and a token for later",
    [],
    () => ({ orders: ITEMS, facets: { values: [{ id: 0 }] }, nextSyncToken: "t" }),
  ],
  [
    "an offset, past a total of one page",
    [number("offset")],
    ({ offset }) => ({ items: pageAt(offset).items, total: pageAt(offset).items.length }),
  ],
  [
    "pages, past a total of one page",
    [number("page")],
    ({ page }) => ({ items: numbered(page).items, total: numbered(page).items.length }),
  ],
  ["one page that equals its total, whatever the offset", [number("offset")], () => ({ items: ITEMS, total: 25 })],
  [
    "one page that equals its total, with no second",
    [number("page")],
    ({ page }, response) => (page > 1 ? void response.writeHead(404).end() : { items: ITEMS, total: 25 }),
  ],
  [
    "one page that equals its total, with no list past it",
    [number("offset")],
    ({ offset }) => (offset ? { error: "out of range" } : { items: ITEMS, total: 25 }),
  ],
  [
    "one page that equals its total, by an offset from 1",
    [number("offset")],
    ({ offset = 1 }) => ({ items: ITEMS.slice(offset - 1), total: 25 }),
  ],
  [
    "a cursor that ends as 0",
    [number("cursor")],
    ({ cursor }) => ({ users: pageAt(cursor).items, next_cursor: pageAt(cursor).next ?? 0 }),
  ],
  ["one page whose cursor is 0", [number("cursor")], () => ({ users: ITEMS, next_cursor: 0 })],
  [
    "counted pages, though the last names a next one",
    [number("page")],
    ({ page = 1 }) => ({ items: numbered(page).items, total: 25, page, total_pages: 3, next_page: Number(page) + 1 }),
  ],
  [
    "an offset from 1, to a last page that only repeats an item",
    [number("start"), number("count")],
    ({ start = 1 }) => ITEMS.slice(start - 1),
  ],
  ["a list beside warnings", [], () => ({ data: { items: ITEMS }, warnings: [] })],
])("each follows %s", async (_, parameters, serve) => {
  expect(await resultOf(await appWith(parameters, serve), walking("api.x.list"))).toEqual(ALL_IDS);
});

test.each([
  [
    { items: "a.rows", cursor: { input: "k", from: "m.t" } },
    ({ k }) => ({ a: { rows: after(k).items }, other: [1], m: { t: text(after(k).next) } }),
  ],
  [{ cursor: { input: "k", from: "last.id" } }, ({ k }) => pageAt(k).items],
  [{ offset: { input: "k" }, more: "go" }, ({ k }) => ({ rows: pageAt(k).items, go: !!pageAt(k).next })],
  [{ page: { input: "k", first: 0 } }, ({ k }) => numbered(k, 0).items],
  [{ next: "m.u" }, ({ k }) => ({ rows: pageAt(k).items, m: { u: pageAt(k).next && `?k=${pageAt(k).next}` } })],
  [false, () => ({ rows: ITEMS, has_more: true })],
])("each follows the setting %j", async (declared, serve) => {
  const app = await appWith([inQuery("k")], serve, { paging: { "x.*": declared } });
  expect(await resultOf(app, walking("api.x.list"))).toEqual(ALL_IDS);
  expect(await app.docs().page("api.x.list")).toContain("`each` walks");
});

test.each([
  ["a flag", [], () => ({ rows: pageAt().items, has_more: true })],
  ["a total", [], () => ({ rows: pageAt().items, total: 25 })],
  ["a token with no input", [], () => ({ rows: pageAt().items, next_cursor: "t" })],
  ["a size alone", [number("limit")], () => pageAt().items],
  ["an input with no token", [inQuery("after"), inQuery("before")], () => pageAt().items],
  ["a token under a name of its own", [inQuery("cursor")], () => ({ rows: pageAt().items, resume: "t" })],
  ["a flag in any table", [], () => ({ result: pageAt().items, about: { has_more: true } })],
  ["a key for the next page", [number("limit", { default: 100 })], () => ({ items: pageAt().items, nextPageKey: "t" })],
  ["a list of errors", [], () => ({ data: null, errors: [{ id: "limited" }] })],
  ["several lists", [], () => ({ threads: ITEMS, members: ITEMS })],
])("each refuses %s before it gives an item, and names `paging`", async (_, parameters, serve) => {
  const { output, error } = await (await appWith(parameters, serve)).eval(
    "for item in each(api.x.list) do print(item.id) end",
  );
  expect({ output, code: error.code, message: error.message }).toEqual({
    output: undefined,
    code: "invalid_input",
    message: expect.stringContaining("`paging`"),
  });
});

test.each([
  [
    "a cursor that repeats",
    [inQuery("cursor")],
    ({ cursor }) => ({ rows: [{ id: cursor }], next_cursor: cursor === "a" ? "b" : "a" }),
  ],
  ["a link that repeats", [], () => ({ rows: ITEMS, next: "/list?again" })],
  ["an offset that is ignored", [number("offset")], () => pageAt().items],
  ["an offset that is ignored, beside a total", [number("offset")], () => ({ items: pageAt().items, total: 25 })],
  [
    "a list that ends before its total",
    [number("offset")],
    ({ offset }) => ({ items: offset ? [] : ITEMS, total: 99 }),
  ],
  [
    "errors in place of a later bare list",
    [number("offset")],
    ({ offset }) => (offset ? { problems: [{ id: 0 }] } : ITEMS),
  ],
  ["a list that is not ready", [], (_, response) => void response.writeHead(202).end()],
  ["a page number that is ignored", [number("page")], () => pageAt().items],
  [
    "an error in place of a later page",
    [inQuery("cursor")],
    ({ cursor }) => (cursor ? { ok: false, error: "ratelimited" } : { rows: ITEMS, next_cursor: "a" }),
  ],
  [
    "more, but no token",
    [inQuery("cursor")],
    ({ cursor }) => ({ rows: [{ id: cursor }], has_more: true, next_cursor: cursor ? "" : "a" }),
  ],
])("each fails on %s", async (_, parameters, serve) => {
  expect((await errorOf(await appWith(parameters, serve), walking("api.x.list"))).code).toBe("upstream_error");
});

test.each([{ next: "link.next" }, { cursor: { input: "k", from: "link.next" } }])(
  "the misspelt setting %j is named",
  async (declared) => {
    const app = await appWith([inQuery("k")], () => ({ items: ITEMS, links: { next: "/list?k=1" } }), {
      paging: { "x.*": declared },
    });
    expect((await errorOf(app, walking("api.x.list"))).message).toContain("has no `link.next`");
  },
);

test.each([
  ["page = 1", ALL_IDS],
  ["page = 2", ALL_IDS.slice(10)],
  ["offset = 5", ALL_IDS.slice(5)],
])("a walk goes on by the input that the script gave: %s", async (input, ids) => {
  const serve = ({ page, offset }) => ({ items: (page ? numbered(page) : pageAt(offset)).items, total: 25 });
  const app = await appWith([number("page"), number("offset")], serve);
  expect(await resultOf(app, walking(`api.x.list, { ${input} }`))).toEqual(ids);
});

test("a list of one page ends where its schema promises a token, and its page promises no more than is known", async () => {
  const schema = { properties: { files: { type: "array" }, nextPageToken: { type: "string" } } };
  const app = await appWith([inQuery("pageToken")], () => ({ files: ITEMS }), {}, replying(schema));
  expect(await resultOf(app, walking("api.x.list"))).toEqual(ALL_IDS);
  expect(await app.docs().page("api.x.list")).toContain("if the reply says how to go on");
});

test.each([
  ["continue", { metadata: { properties: { continue: { type: "string" } } } }],
  ["offset", { offset: { type: "string" } }],
])("a list of one page ends without the `%s` of its schema", async (name, promised) => {
  const serve = (query, response) => (query[name] ? void response.writeHead(422).end() : { items: ITEMS });
  const app = await appWith(
    [inQuery(name)],
    serve,
    {},
    replying({ properties: { items: { type: "array" }, ...promised } }),
  );
  expect(await resultOf(app, walking("api.x.list"))).toEqual(ALL_IDS);
});

test.each([[[{ id: 1 }]], [[{ name: "a" }, { name: "b" }]]])(
  "%j ends at its total, since nothing could tell a second page from the first",
  async (items) => {
    const serve = () => ({ total: items.length, items: items.map((item) => ({ ...item, url: Math.random() })) });
    const counting = "local n = 0 for _ in each(api.x.list) do n = n + 1 end return n";
    expect(await resultOf(await appWith([number("page")], serve), counting)).toBe(items.length);
  },
);

test.each([
  [[1, 2, 3, 4, 1, 5], undefined],
  [[1, 2, 3, 3, 4, 5], 6],
])("a list that holds an item twice gives it twice: %j", async (ids, total) => {
  const serve = ({ page = 1 }) => ({ total, items: ids.slice(page * 3 - 3, page * 3).map((id) => ({ id })) });
  expect(await resultOf(await appWith([number("page")], serve), walking("api.x.list"))).toEqual(ids);
});

test("a walk from a later page ends at an empty one whose total is 0", async () => {
  const serve = ({ page }) => ({ items: numbered(page).items, total: page > 3 ? 0 : 25 });
  const app = await appWith([number("page")], serve);
  expect(await resultOf(app, walking("api.x.list, { page = 2 }"))).toEqual(ALL_IDS.slice(10));
});

test("a refusal is no end once a second page has come", async () => {
  const serve = ({ offset }, response) =>
    offset > 10 ? void response.writeHead(400).end() : { items: pageAt(offset).items, total: 10 };
  expect((await errorOf(await appWith([number("offset")], serve), walking("api.x.list"))).status).toBe(400);
});

describe("equal items without ids, on both sides of a page's end", () => {
  const amounts = [1, 5, 5, 2].map((amount) => ({ amount }));
  const script = (input) =>
    `local all = {} for item in each(api.x.list, { ${input} }) do all[#all + 1] = item end return all`;
  const serving = (name) => (query) => amounts.slice(Number(query[name] ?? 0)).slice(0, 2);

  test("equal items without ids on both sides of a page boundary are two items", async () => {
    expect(await resultOf(await appWith([number("offset")], serving("offset")), script(""))).toEqual(amounts);
  });

  test("fail where no other two are equal, since they may be one", async () => {
    const serve = ({ offset = 1 }) =>
      [..."abcde"]
        .map((name) => ({ name }))
        .slice(offset - 1)
        .slice(0, 3);
    const app = await appWith([number("offset")], serve);
    expect((await errorOf(app, script(""))).message).toContain("`offset` may count from 1");
    expect(await resultOf(app, script("offset = 1"))).toHaveLength(5);
  });

  test("fail where the numbers may count from 1, until the script gives the first", async () => {
    const app = await appWith([number("start"), number("count")], serving("start"));
    expect((await errorOf(app, script(""))).message).toContain("`start` may count from 1");
    expect(await resultOf(app, script("start = 0"))).toEqual(amounts);
  });
});

describe("a list that changes after its first page", () => {
  const signed = (item) => ({ ...item, url: Math.random() });
  const from = (list, start) => ({ items: list.slice(start, start + 10).map(signed), total: list.length });
  const WAYS = {
    offset: (list, { offset = 0 }) => from(list, Number(offset)),
    page: (list, { page = 1 }) => from(list, page * 10 - 10),
    link: (list, { page = 1 }) => ({
      ...from(list, page * 10 - 10),
      next: page * 10 < list.length ? `/list?page=${Number(page) + 1}` : null,
    }),
    cursor(list, { cursor = 0 }) {
      const items = list.filter(({ id }) => id > cursor).slice(0, 10);
      return { items, total: list.length, next_cursor: items.at(-1).id < 25 ? items.at(-1).id : null };
    },
  };
  function appChanging(way, later) {
    let requests = 0;
    return appWith([number(way === "link" ? "page" : way)], (query) => WAYS[way](requests++ ? later : ITEMS, query));
  }

  test.each(["offset", "page", "link"])(
    "a list paged by %s fails when it has lost an item since its first page",
    async (way) => {
      const app = await appChanging(way, ITEMS.slice(1));
      expect((await errorOf(app, walking("api.x.list"))).message).toContain("lost items during the walk");
    },
  );

  test("goes on by cursor when it has lost an item", async () => {
    expect(await resultOf(await appChanging("cursor", ITEMS.slice(1)), walking("api.x.list"))).toEqual(ALL_IDS);
  });

  test.each(Object.keys(WAYS))("gives each item once by %s when it has gained two at its head", async (way) => {
    const ids = await resultOf(await appChanging(way, [{ id: -1 }, { id: -2 }, ...ITEMS]), walking("api.x.list"));
    expect(ids.filter((id) => id > 0)).toEqual(ALL_IDS);
  });
});

test.each(["BILLING", "tidelock-hidden-0", "tidelock-hidden-not-x"])(
  "a next link keeps the filter %s, beside the secret BILLING",
  async (given) => {
    const serve = ({ at, project }) => ({
      rows: project === given ? pageAt(at).items : [],
      next: pageAt(at).next && `/list?project=${project}&at=${pageAt(at).next}`,
    });
    const app = await appWith([inQuery("project")], serve, { headers: { "X-Project-Key": "BILLING" } });
    expect(await resultOf(app, walking("api.x.list", `{ project = "${given}" }`))).toEqual(ALL_IDS);
  },
);

test("the host's key goes with every page, though a link repeats it or leaves it out", async () => {
  const serve = ({ at, api_key }) => ({
    rows: api_key === "s3cret-key" ? pageAt(at).items : [],
    next: pageAt(at).next && `/list?at=${pageAt(at).next}${at ? "" : `&api_key=${api_key}`}`,
  });
  expect(await resultOf(await appWith([], serve, { query: { api_key: "s3cret-key" } }), walking("api.x.list"))).toEqual(
    ALL_IDS,
  );
});

test("a setting that names no input stops the start", async () => {
  await expect(appWith([], () => [], { paging: { "x.list": { offset: { input: "skip" } } } })).rejects.toThrow(
    "paging.x.list: it has no input `skip`",
  );
});

const object = (properties, required) => ({ type: "object", properties, required });
const INTEGER = { type: "integer" };

test.each([
  ["`first` and `max`", [number("first"), number("max")], ({ first }) => pageAt(first).items],
  [
    "a total in a header that counts one page",
    [number("page", { default: 1 })],
    ({ page }, response) => response.setHeader("x-total-count", numbered(page).items.length) && numbered(page).items,
    "{ page = 1 }",
  ],
  [
    "a link to page 2 from a reply that has every item",
    [number("page")],
    ({ page }, response) =>
      response.setHeader("link", `<?page=${Number(page ?? 1) + 1}>; rel="next"`) &&
      (page ? numbered(page).items : ITEMS),
  ],
  [
    "Spring's `pageable`",
    [
      {
        name: "pageable",
        in: "query",
        required: true,
        schema: object({ page: { ...INTEGER, minimum: 0 }, size: INTEGER }),
      },
    ],
    ({ page = 0 }) => ({ content: numbered(page, 0).items, number: Number(page), totalPages: 3, last: page >= 2 }),
  ],
  [
    "`pagination[page]`",
    [number("pagination[page]")],
    ({ "pagination[page]": page = 1 }) => ({
      data: numbered(page).items,
      meta: { pagination: { page, pageCount: 3 } },
    }),
  ],
  [
    "`page[number]` as a deep object",
    [
      {
        name: "page",
        in: "query",
        style: "deepObject",
        explode: true,
        schema: object({ number: INTEGER, size: INTEGER }),
      },
    ],
    ({ "page[number]": page }) => ({ data: numbered(page).items }),
  ],
  ["a required page from 0", [{ ...number("page"), required: true }], ({ page }) => numbered(page, 0).items],
  [
    "a required page from 1",
    [{ ...number("page"), required: true }],
    ({ page }, response) => (page < 1 ? void response.writeHead(422).end() : numbered(page).items),
  ],
  ["null for an empty page", [number("offset")], ({ offset }) => (offset >= 25 ? null : pageAt(offset).items)],
])("each follows %s, with no warning", async (_, parameters, serve, input = "{}") => {
  expect(await (await appWith(parameters, serve)).eval(walking("api.x.list", input))).toEqual({ result: ALL_IDS });
});

test("a list that is null is empty", async () => {
  expect(await (await appWith([], () => ({ items: null, total: 0 }))).eval(walking("api.x.list"))).toEqual({
    result: [],
  });
});

test("an end that rests on an assumption is a warning, unless it is declared", async () => {
  const walk = async (parameters, settings) =>
    (await appWith(parameters, () => ITEMS, settings)).eval(walking("api.x.list"));
  expect(await walk([number("desde")])).toEqual({
    result: ALL_IDS,
    warnings: [expect.stringMatching(/may page by `desde`.*`paging`/)],
  });
  expect(await walk([number("desde")], { paging: { "x.list": false } })).toEqual({ result: ALL_IDS });
  expect(await walk([number("owner_id"), inQuery("title")])).toEqual({ result: ALL_IDS });
});

describe("deleting each item during a walk", () => {
  async function deleting(pageOf, limits) {
    let list = Array.from({ length: 74 }, (_, index) => ({ id: index + 1 }));
    answer = ({ offset = 0, id }) => {
      if (!id) return pageOf(list.slice(offset, Number(offset) + 10), list.length, Number(offset));
      list = list.filter((item) => item.id !== Number(id));
      return {};
    };
    const paths = {
      "/x": {
        get: { operationId: "list", parameters: [number("offset")] },
        delete: { operationId: "drop", parameters: [number("id")] },
      },
    };
    const api = {
      openapi: specFile({ openapi: "3.0.3", paths }),
      baseUrl: server.url,
      allow: { read: true, write: true },
    };
    const app = await startApp({ sources: { api }, limits });
    const { error, warnings } = await app.eval(
      "for item in each(api.x.list) do assert(api.x.drop({ id = item.id })) end",
    );
    return { left: list.length, error, warnings };
  }

  test.each([
    ["links", (results, count, at) => ({ count, results, next: at + 10 < count ? `?offset=${at + 10}` : null })],
    ["a bare list", (items) => items],
  ])("deletes all of %s", async (_, pageOf) => {
    expect(await deleting(pageOf)).toEqual({ left: 0 });
  });

  test("warns when the rest could not be fetched first", async () => {
    const limited = await startApp({
      sources: {
        t: {
          actions: {
            list: action(({ offset = 0 }) => (offset < 9 ? [{ id: offset }] : []), {
              kind: "list",
              paging: { offset: { input: "offset" } },
            }),
            touch: action(() => true, { kind: "call" }),
          },
        },
      },
      limits: { calls: 12 },
    });
    const { result, warnings } = await limited.eval(
      "local n = 0 for _ in each(t.list, { offset = 0 }) do n = n + 1 if n == 1 then t.touch() end end return n",
    );
    expect([result, warnings]).toEqual([9, [expect.stringContaining("too long to fetch before the script wrote")]]);
  });
});

test("a walk by the last id skips that item if it comes again, and fails if others do", async () => {
  const walk = async (pageAfter) => {
    const serve = ({ after }) => ({ data: pageAfter(after), has_more: pageAfter(after).at(-1).id < 25 });
    return (await appWith([inQuery("after")], serve)).eval(walking("api.x.list"));
  };
  expect(await walk((after = 1) => pageAt(after - 1).items)).toEqual({ result: ALL_IDS });
  const { error } = await walk((after) => (after ? ITEMS.filter(({ id }) => id !== 3) : pageAt().items));
  expect(error.message).toContain("`after` does not take an item's id");
});

test("a second page that equals part of the first is a warning where no id or total tells", async () => {
  const serve = ({ seite }, response) =>
    seite ? [{ n: 2 }] : response.setHeader("link", '<?seite=2>; rel="next"') && [{ n: 1 }, { n: 2 }];
  const { warnings } = await (await appWith([], serve)).eval("for _ in each(api.x.list) do end");
  expect(warnings).toEqual([expect.stringContaining("given items twice")]);
});

test("pages of one item whose offsets may count from 1 end with a warning", async () => {
  const serve = ({ first = 1 }) => ({ results: ITEMS.slice(first - 1, first), total_count: 1 });
  const { warnings } = await (await appWith([number("first"), number("limit")], serve)).eval(walking("api.x.list"));
  expect(warnings).toEqual([expect.stringContaining("`first` counts from 1")]);
});
