// Random list servers, behind an OpenAPI document. A walk gives every item once, or an error, or a warning.

import fc from "fast-check";
import { expect, test } from "vitest";
import { queryOf, specFile } from "../support/apis.js";
import { startApp } from "../support/apps.js";
import { recordingServer } from "../support/processes.js";
import { propertyRun } from "../support/properties.js";

const BATCH = 50;
const { settings, timeout } = propertyRun(600, BATCH);

/** The last name of each list is one that no convention knows. */
const INPUT_NAMES = {
  offset: ["offset", "skip", "start", "first", "pagination[offset]", "desde"],
  page: ["page", "pageNumber", "pagination[page]", "seite"],
  cursor: ["cursor", "pageToken", "after", "weiter"],
  lastId: ["starting_after", "after_id"],
  link: ["page", "seite"],
  url: ["offset", "desde"],
};
const one = (...choices) => fc.constantFrom(...choices);

const servers = fc
  .record({
    style: one(...Object.keys(INPUT_NAMES)),
    naming: fc.nat(11),
    sizeName: one(undefined, "limit", "per_page", "max", "anzahl"),
    length: fc.integer({ min: 0, max: 30 }),
    pageSize: fc.integer({ min: 1, max: 12 }),
    base: one(0, 1),
    total: one(undefined, "whole", "page"),
    totalName: one("total", "total_count", "count", "x-total-count"),
    itemsName: one(undefined, "items", "results", "widgets"),
    tokenName: one("next_cursor", "nextPageToken", "fortsetzung"),
    hasFlag: fc.boolean(),
    hasIds: one(true, true, false),
    isRequired: one(false, false, true),
    sendsAllUnasked: one(false, false, false, true),
    isNullWhenEmpty: one(false, false, true),
    write: one(undefined, undefined, "delete", "delete some", "add"),
  })
  .map((server) => {
    const names = INPUT_NAMES[server.style];
    const isNumbered = ["offset", "page"].includes(server.style);
    return {
      ...server,
      input: names[server.naming % names.length],
      // Offsets that count from 1 without saying so are told by their ids.
      base:
        server.style === "page" || (server.style === "offset" && server.hasIds && !server.isRequired)
          ? server.base
          : Number(server.style === "link"),
      itemsName: isNumbered || server.style === "link" ? server.itemsName : (server.itemsName ?? "data"),
      hasIds: server.hasIds || server.style === "lastId",
      isRequired: server.isRequired && isNumbered,
      sendsAllUnasked: server.sendsAllUnasked && ["page", "link"].includes(server.style),
    };
  });

function pageOf(server, list, query, response) {
  const { style, input, pageSize, base, itemsName } = server;
  const given = query[input];
  const number = Math.max(base, Number(given ?? base)) - base;
  const after = (n) => list.filter((each) => each <= n).length;
  const start =
    {
      page: number * pageSize,
      link: number * pageSize,
      cursor: after(Number(given?.slice(1) ?? -1e6)),
      lastId: after(Number(given ?? -1e6)),
    }[style] ?? number;
  const numbers = given === undefined && server.sendsAllUnasked ? list : list.slice(start, start + pageSize);
  const more = start + pageSize < list.length;
  const items = numbers.map((n) => (server.hasIds ? { id: n, n } : { n }));
  const body = { [itemsName]: items.length === 0 && server.isNullWhenEmpty ? null : items };
  const total = { whole: list.length, page: items.length }[server.total];
  if (server.totalName !== "x-total-count") body[server.totalName] = total;
  else if (total !== undefined) response.setHeader(server.totalName, total);
  if (style === "cursor") body[server.tokenName] = more ? `t${numbers.at(-1)}` : null;
  if (style === "url") body.next = more ? `?${input}=${start + pageSize}` : null;
  if (style === "link" && more) response.setHeader("link", `<?${input}=${number + 2}>; rel="next"`);
  if (server.hasFlag) body.has_more = more;
  return itemsName ? body : body[itemsName];
}

const operationsOf = ({ style, input, sizeName, isRequired }, index) => ({
  get: {
    operationId: `list_${index}`,
    parameters: [
      { name: input, in: "query", required: isRequired, schema: { type: style === "cursor" ? "string" : "integer" } },
      ...(sizeName ? [{ name: sizeName, in: "query", schema: { type: "integer" } }] : []),
    ],
  },
  post: { operationId: `toggle_${index}`, parameters: [{ name: "n", in: "query", schema: { type: "integer" } }] },
});

const SCRIPT = `local seen = {}
  for item in each(api.x["list_" .. args.index], {}) do
    seen[#seen + 1] = item.n
    local changes = args.write == "delete" or args.write == "delete some" and item.n % 3 == 0 or args.write == "add" and #seen < 4
    if changes then assert(api.x["toggle_" .. args.index]({ n = args.write == "add" and -#seen or item.n })) end
  end
  return seen`;

let current;
const upstream = await recordingServer((request, response) => {
  upstream.requests.length = 0;
  const [query, { server, list }] = [queryOf(request), current];
  if (request.method === "GET") return pageOf(server, list, query, response);
  const n = Number(query.n);
  current.list = n < 0 ? [n, ...list] : list.filter((each) => each !== n);
  return {};
});

test("each gives every item once, or an error, or a warning", { timeout }, async () => {
  const tally = { whole: 0, flagged: 0 };
  const holds = async (batch) => {
    const paths = Object.fromEntries(batch.map((server, index) => [`/x/${index}`, operationsOf(server, index)]));
    const api = {
      openapi: specFile({ openapi: "3.0.3", paths }),
      baseUrl: upstream.url,
      allow: { read: true, write: true },
    };
    const app = await startApp({ sources: { api } });
    for (const [index, server] of batch.entries()) {
      const all = Array.from({ length: server.length }, (_, at) => at + 1);
      current = { server, list: all };
      const { result, error, warnings } = await app.eval(SCRIPT, { args: { index, write: server.write } });
      if (error)
        expect(error.code, JSON.stringify({ server, error })).toMatch(/^(invalid_input|upstream_error|required)$/);
      else if (!warnings) expect(result, JSON.stringify(server)).toEqual(all);
      tally[error || warnings ? "flagged" : "whole"]++;
    }
    await app.close();
  };
  await fc.assert(fc.asyncProperty(fc.array(servers, { minLength: BATCH, maxLength: BATCH }), holds), settings);
  expect(tally.whole).toBeGreaterThan(tally.flagged * 1.5);
});
