// Recall@5 and MRR on a labelled set: `search/tools.json` and `search/queries.json` under CORPUS_DIR.
import { readFileSync } from "node:fs";
import MiniSearch from "minisearch";
import { createApp } from "tidelock";
import { corpusFile, reader } from "./measure.js";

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
