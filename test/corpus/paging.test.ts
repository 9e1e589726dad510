import { expect, test } from "vitest";
import { ALL_IDS, pageAt, queryOf, walking } from "../support/apis.js";
import { resultOf, startApp } from "../support/apps.js";
import { luaBlocks, recordingServer } from "../support/processes.js";
import { inCorpus } from "./corpus.js";

const numbered = (page = 1) => pageAt((page - 1) * 10);

/** Each API pages 25 items as its documentation says. `given` has the query and the body. */
const APIS = {
  slack({ cursor, page }, path) {
    if (/files\.list|Logs/.test(path))
      return {
        ok: true,
        files: numbered(page).items,
        paging: { count: 10, total: 25, page: Number(page ?? 1), pages: 3 },
      };
    return {
      ok: true,
      members: pageAt(cursor).items,
      response_metadata: { next_cursor: String(pageAt(cursor).next ?? "") },
    };
  },
  twilio: ({ PageToken: at }, path) => ({
    records: pageAt(at).items,
    page: 0,
    next_page_uri: pageAt(at).next && `${path}?PageToken=${pageAt(at).next}`,
  }),
  notion: ({ start_cursor: at }) => ({
    object: "list",
    results: pageAt(at).items,
    next_cursor: pageAt(at).next && String(pageAt(at).next),
    has_more: !!pageAt(at).next,
  }),
  discord: ({ after, offset }) => pageAt(after ?? offset).items,
  gitea: ({ page }) => numbered(page).items,
};

async function start(name, settings) {
  const server = await recordingServer((request) => {
    const body = /json/.test(request.headers["content-type"]) ? JSON.parse(request.body) : {};
    return APIS[name]({ ...queryOf(request), ...body }, request.url.split("?")[0]);
  });
  return startApp({
    sources: { api: { openapi: inCorpus(`openapi/${name}.json`), baseUrl: server.url, ...settings } },
  });
}

test.each([
  ["slack", {}, 20],
  ["twilio", {}, 59],
  ["notion", { reads: ["*search", "query_data_source"] }, 7],
  ["discord", {}, 2],
  ["gitea", {}, 99],
])(
  "%s: every list that takes paging inputs is walked whole, or refused with `paging` named",
  async (name, settings, least) => {
    const app = await start(name, settings);
    const docs = app.docs();
    let walked = 0;
    for (const { path } of await docs.listCallables()) {
      const page = await docs.page(path);
      const takesPaging = /^\| `(body\.)?(cursor|page|Page|start_cursor|after|offset|limit)` /m.test(page);
      if (!takesPaging) continue;
      expect(page, path).toContain("`each`");
      const [, input] = /\((.*)\)$/s.exec(luaBlocks(page).at(-1).trim());
      const { result, error } = await app.eval(walking(path, input));
      if (error) expect(error.message, path).toContain("`paging`");
      else expect(result, path).toEqual(ALL_IDS);
      walked += !error;
    }
    expect(walked).toBeGreaterThanOrEqual(least);
  },
);

test("Discord's bare lists are walked once `paging` says how", async () => {
  const app = await start("discord", { paging: { "*": { cursor: { input: "after", from: "last.id" } } } });
  expect(await resultOf(app, walking("api.users.list_my_guilds"))).toEqual(ALL_IDS);
});
