// Five questions, answered with the four tools and with one tool per action that has the same read keys.
// Both sides are scripted and make no mistakes. Calls that do not depend on each other share a round trip.
import { deepStrictEqual } from "node:assert";
import { countTokens } from "gpt-tokenizer";
import { createApp } from "tidelock";
import { stdioClient, textOf } from "./clients.js";
import { BIN, corpusFile, resultOf } from "./measure.js";

const top = (key, figure, limit, filter) => ({ filter, group_by: [key], aggregate: { x: figure }, sort: "-x", limit });
const round = (number) => Math.round(number * 100) / 100;

const QUESTIONS = [
  {
    title: "The best customer's favourite genre",
    pages: "db.invoice,db.invoice_line,db.track",
    script: `local id = db.invoice.read({ group_by = "customer_id", aggregate = { x = { "sum", "total" } }, sort = "-x", limit = 1 })[1].customer_id
return db.invoice_line.read({ filter = { invoice = { customer_id = id } }, group_by = "track.genre.name", aggregate = { x = "count" }, sort = "-x", limit = 1 })[1].track_genre_name`,
    async byTools(read) {
      const [[{ customer_id }]] = await read(["invoice", top("customer_id", ["sum", "total"], 1)]);
      return (await read(["invoice_line", top("track.genre.name", "count", 1, { invoice: { customer_id } })]))[0][0]
        .track_genre_name;
    },
  },
  {
    title: "The best-selling artist in each of the top five countries",
    pages: "db.invoice,db.invoice_line,db.track,db.album",
    script: `return parallel(db.invoice.read({ group_by = "billing_country", aggregate = { x = { "sum", "total" } }, sort = "-x", limit = 5 }), function(c)
  return db.invoice_line.read({ filter = { invoice = { billing_country = c.billing_country } }, group_by = "track.album.artist.name", aggregate = { x = "count" }, sort = "-x", limit = 1 })[1].track_album_artist_name
end)`,
    async byTools(read) {
      const [countries] = await read(["invoice", top("billing_country", ["sum", "total"], 5)]);
      const bests = await read(
        ...countries.map(({ billing_country }) => [
          "invoice_line",
          top("track.album.artist.name", "count", 1, { invoice: { billing_country } }),
        ]),
      );
      return bests.map(([best]) => best.track_album_artist_name);
    },
  },
  {
    title: "How many customers spend more than the average customer",
    pages: "db.invoice",
    script: `local rows = db.invoice.read({ group_by = "customer_id", aggregate = { x = { "sum", "total" } } })
local mean, n = db.invoice.read({ operation = { "sum", "total" } }) / #rows, 0
for _, row in ipairs(rows) do if row.x > mean then n = n + 1 end end
return n`,
    async byTools(read) {
      const [rows, total] = await read(
        ["invoice", top("customer_id", ["sum", "total"])],
        ["invoice", { operation: ["sum", "total"] }],
      );
      return rows.filter(({ x }) => x > total / rows.length).length;
    },
  },
  {
    title: "The average days between a customer's purchases",
    pages: "db.invoice",
    script: `local days, gaps = 0, 0
for _, c in ipairs(db.invoice.read({ group_by = "customer_id", aggregate = { n = "count", a = { "min", "invoice_date" }, b = { "max", "invoice_date" } } })) do
  days, gaps = days + date.diff(c.b, c.a, "days"), gaps + c.n - 1
end
return math.floor(days / gaps * 100 + 0.5) / 100`,
    async byTools(read) {
      const [rows] = await read([
        "invoice",
        {
          group_by: ["customer_id"],
          aggregate: { n: "count", a: ["min", "invoice_date"], b: ["max", "invoice_date"] },
        },
      ]);
      return round(
        rows.reduce((sum, { a, b }) => sum + (Date.parse(b) - Date.parse(a)) / 864e5, 0) /
          rows.reduce((sum, { n }) => sum + n - 1, 0),
      );
    },
  },
  {
    title: "How many buyers of the top album never bought from the top genre's runner-up",
    pages: "db.invoice_line,db.track,db.customer",
    script: `local function best(key, offset) return db.invoice_line.read({ group_by = "track." .. key, aggregate = { x = "count" }, sort = "-x", limit = 1, offset = offset })[1]["track_" .. key] end
local function bought(track) return { invoices = { invoice_lines = { track = track } } } end
return db.customer.read({ filter = { ["and"] = { bought({ album_id = best("album_id", 0) }) }, ["not"] = bought({ genre_id = best("genre_id", 1) }) }, operation = "count" })`,
    async byTools(read) {
      const [[album], [, genre]] = await read(
        ["invoice_line", top("track.album_id", "count", 1)],
        ["invoice_line", top("track.genre_id", "count", 2)],
      );
      const bought = (track) => ({ invoices: { invoice_lines: { track } } });
      return (
        await read([
          "customer",
          {
            filter: {
              and: [bought({ album_id: album.track_album_id })],
              not: bought({ genre_id: genre.track_genre_id }),
            },
            operation: "count",
          },
        ])
      )[0];
    },
  },
];

const tokensIn = (...parts) =>
  countTokens(parts.map((part) => (typeof part === "string" ? part : JSON.stringify(part))).join("\n"));

/** One tool for each callable, with the inputs of its page, and the fields and relationships that a filter needs. */
async function toolPerAction(docs) {
  const tools = [];
  for (const { path, summary } of await docs.listCallables()) {
    const page = await docs.page(path);
    const inputs = [...page.matchAll(/^\| `(\w+)` \| (.*?) \| .*? \| (.*) \|$/gm)].map(
      ([, name, type, description]) => [name, { type, description }],
    );
    const record = path.endsWith(".read") ? /^- `db\..*$/m.exec(page)[0] : "";
    tools.push({
      name: path.replaceAll(".", "_"),
      description: `${summary} ${record}`,
      inputSchema: { type: "object", properties: Object.fromEntries(inputs) },
    });
  }
  return tools;
}

export async function tokens() {
  const file = corpusFile("chinook.sqlite");
  if (!file) return;
  const app = await createApp({ sources: { db: { sql: file } } });
  const client = await stdioClient([BIN, "serve", "--db", file]);
  const own = (await client.listTools()).tools.map(({ name, description, inputSchema }) => ({
    name,
    description,
    inputSchema,
  }));
  const theirs = await toolPerAction(app.docs());
  const definitions = [tokensIn(own, client.getInstructions()), tokensIn(theirs)];
  console.log(
    `Chinook: round trips and tokens (o200k), definitions included\n  definitions: ${definitions[0]} for 4 tools, ${definitions[1]} for ${theirs.length}`,
  );
  for (const { title, pages, script, byTools } of QUESTIONS) {
    const discovery = tokensIn(
      await textOf(client, "list-callables", {}),
      { name: pages },
      await textOf(client, "get-docs", { name: pages }),
    );
    const answer = await textOf(client, "eval", { script });
    const peer = { trips: 0, tokens: 0 };
    const expected = await byTools(async (...reads) => {
      const results = await Promise.all(
        reads.map(([table, args]) => resultOf(app.eval(`db.${table}.read(args)`, { args }))),
      );
      peer.trips++;
      peer.tokens += tokensIn(reads, results);
      return results;
    });
    deepStrictEqual(JSON.parse(answer).result, expected);
    const work = tokensIn({ script }, answer);
    console.log(`  ${title}
    four tools:          3 round trips (2 to discover), ${definitions[0] + discovery + work} tokens (${discovery} to discover, ${work} to answer)
    one tool per action: ${peer.trips} round trips, ${definitions[1] + peer.tokens} tokens (${peer.tokens} to answer)`);
  }
  await Promise.all([client.close(), app.close()]);
}
