// Recall@5 and MRR on a labelled set: `search/tools.json` and `search/queries.json` under CORPUS_DIR.

import { deepStrictEqual } from "node:assert";
import { readFileSync } from "node:fs";
import MiniSearch from "minisearch";
import { createApp } from "tidelock";
import { corpusFile, duration, onSqliteAndPostgres, percentile, reader } from "./measure.js";

async function score(queries, rank) {
  let [recall, reciprocal] = [0, 0];
  for (const { query, labels } of queries) {
    const relevant = labels.filter((label) => label.relevance > 0).map((label) => label.tool_id);
    const ranked = await rank(query);
    recall += ranked.slice(0, 5).filter((id) => relevant.includes(id)).length / relevant.length;
    reciprocal += 1 / (ranked.findIndex((id) => relevant.includes(id)) + 1 || Infinity);
  }
  return { recall: recall / queries.length, mrr: reciprocal / queries.length };
}

export async function scoreSearch(toolsFile, queriesFile) {
  const [{ tools }, { queries }] = [toolsFile, queriesFile].map((file) => JSON.parse(readFileSync(file, "utf8")));
  const sources = {};
  const ids = new Map();
  for (const { server, tool, description, tool_id: id } of tools) {
    // A source's name must be a Lua name that no global has.
    const [source, name] = [`${server}_`, tool].map((text) => text.replace(/\W/g, "_"));
    sources[source] ??= { actions: {} };
    sources[source].actions[name] = { ...reader(() => id), description };
    ids.set(`${source}.${name}`, id);
  }
  const app = await createApp({ sources });
  const plain = new MiniSearch({ fields: ["server", "tool", "description"], idField: "tool_id" });
  plain.addAll(tools);
  const scores = {
    tidelock: await score(queries, async (query) => (await app.docs().search(query)).map((hit) => ids.get(hit.name))),
    "minisearch's defaults": await score(queries, (query) => plain.search(query).map((hit) => hit.id)),
  };
  await app.close();
  return scores;
}

export async function search() {
  const files = ["search/tools.json", "search/queries.json"].map(corpusFile);
  if (files.includes(undefined)) return;
  console.log("Search");
  for (const [name, { recall, mrr }] of Object.entries(await scoreSearch(...files)))
    console.log(`  ${name.padEnd(24)} Recall@5 ${recall.toFixed(3)}, MRR ${mrr.toFixed(3)}`);
}

export const tables = () =>
  onSqliteAndPostgres(async ({ name, url, run }) => {
    const columns = "id INTEGER PRIMARY KEY, owner INTEGER, name TEXT, total INTEGER, placed_on DATE";
    for (let index = 0; index < 3000; index += 100)
      await run(Array.from({ length: 100 }, (_, more) => `CREATE TABLE order_${index + more} (${columns});`).join(""));
    const own = [{ where: { owner: "$actor.id" } }];
    const app = await createApp({ sources: { db: { sql: url, allow: { read: own, write: own } } } });
    const times = [];
    for (let turn = 0; turn < 42; turn++) {
      const id = turn % 21;
      const began = performance.now();
      const [{ name: found }] = await app.docs({ actor: { id } }).search(`delete order ${id + 100}`);
      times.push(performance.now() - began);
      deepStrictEqual(found, `db.order_${id + 100}.delete`);
    }
    console.log(
      `${name}, a search of 3,000 tables: first ${duration(times[0])}, a new caller's first ${duration(percentile(times.slice(1, 21), 0.5))}, later ones ${duration(percentile(times.slice(21), 0.5))}`,
    );
    await app.close();
  });
