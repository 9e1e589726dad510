import Sqlite from "better-sqlite3";
import { describe, expect, test } from "vitest";
import { atEnd } from "../support/apps.js";
import { CLIENTS, connectClient, luaBlocks } from "../support/processes.js";
import { describePostgres } from "../support/suites.js";
import { chinookOnPostgres, inCorpus } from "./corpus.js";

const file = new Sqlite(inCorpus("chinook.sqlite"), { readonly: true });
atEnd(() => file.close());

const count = (table, filter) => `db.${table}.read({ filter = ${filter}, operation = "count" })`;
const list = (table, field, rest) => `db.${table}.read({ ${rest}, operation = { "list", "${field}" } })`;
const groups = (table, rest, ...names) =>
  `local l = {} for i, r in ipairs(assert(db.${table}.read({ ${rest} }))) do l[i] = { ${names.map((name) => `r.${name}`)} } end return l`;

const QUESTIONS = [
  [count("track", "{}"), "SELECT count(*) FROM Track"],
  [count("track", "{ composer = null }"), "SELECT count(*) FROM Track WHERE Composer IS NULL"],
  [count("track", "{ composer = { ne = 'U2' } }"), "SELECT count(*) FROM Track WHERE Composer <> 'U2'"],
  [count("track", "{ unit_price = 1.99 }"), "SELECT count(*) FROM Track WHERE UnitPrice = 1.99"],
  [count("track", "{ name = { contains = 'Love' } }"), "SELECT count(*) FROM Track WHERE Name GLOB '*Love*'"],
  [count("track", "{ name = { icontains = 'love' } }"), "SELECT count(*) FROM Track WHERE Name LIKE '%love%'"],
  [count("track", "{ name = { contains = '%' } }"), "SELECT count(*) FROM Track WHERE Name GLOB '*%*'"],
  [
    count("track", "{ name = { starts_with = 'The', ends_with = 's' } }"),
    "SELECT count(*) FROM Track WHERE Name GLOB 'The*s'",
  ],
  [
    count("track", "{ album = { artist = { name = 'Queen' } } }"),
    "SELECT count(*) FROM Track JOIN Album USING (AlbumId) JOIN Artist a USING (ArtistId) WHERE a.Name = 'Queen'",
  ],
  [
    count("track", "{ ['not'] = { invoice_lines = {} } }"),
    "SELECT count(*) FROM Track WHERE TrackId NOT IN (SELECT TrackId FROM InvoiceLine)",
  ],
  [
    count("track", "{ playlist_tracks = { playlist = { name = 'Grunge' } } }"),
    "SELECT count(*) FROM PlaylistTrack JOIN Playlist USING (PlaylistId) WHERE Name = 'Grunge'",
  ],
  [
    count("artist", "{ albums = null }"),
    "SELECT count(*) FROM Artist WHERE ArtistId NOT IN (SELECT ArtistId FROM Album)",
  ],
  [
    count(
      "customer",
      "{ ['or'] = { { country = { one_of = { 'USA', 'Chile' } } }, { company = { is_nil = false } } } }",
    ),
    "SELECT count(*) FROM Customer WHERE Country IN ('USA', 'Chile') OR Company IS NOT NULL",
  ],
  [
    count("invoice", "{ invoice_date = { gte = '2022-01-01', lt = '2023-01-01' } }"),
    "SELECT count(*) FROM Invoice WHERE strftime('%Y', InvoiceDate) = '2022'",
  ],
  [
    count("invoice", "{ invoice_date = '2021-02-01' }"),
    "SELECT count(*) FROM Invoice WHERE date(InvoiceDate) = '2021-02-01'",
  ],
  ["db.invoice.read({ operation = { 'sum', 'total' } })", "SELECT sum(Total) FROM Invoice"],
  ["db.track.read({ operation = { 'avg', 'milliseconds' } })", "SELECT avg(Milliseconds) FROM Track"],
  [
    "db.invoice.read({ sort = '-total', limit = 10, operation = { 'avg', 'total' } })",
    "SELECT avg(Total) FROM (SELECT Total FROM Invoice ORDER BY 1 DESC LIMIT 10)",
  ],
  [
    "db.invoice.read({ operation = { 'count_distinct', 'billing_country' } })",
    "SELECT count(DISTINCT BillingCountry) FROM Invoice",
  ],
  [
    "db.employee.read({ operation = { 'min', 'hire_date' } })",
    "SELECT strftime('%Y-%m-%dT%H:%M:%SZ', min(HireDate)) FROM Employee",
  ],
  ["db.customer.get({ customer_id = 5 }).first_name", "SELECT FirstName FROM Customer WHERE CustomerId = 5"],
  [
    "db.playlist_track.get({ playlist_id = 1, track_id = 7, fields = 'track.name' }).track.name",
    "SELECT Name FROM Track WHERE TrackId = 7",
  ],
  [
    "db.customer.get({ customer_id = 1, fields = 'support_rep.employee.title' }).support_rep.employee.title",
    "SELECT b.Title FROM Customer JOIN Employee e ON e.EmployeeId = SupportRepId JOIN Employee b ON b.EmployeeId = e.ReportsTo WHERE CustomerId = 1",
  ],
  [
    list("track", "name", "sort = '-milliseconds', limit = 5, offset = 2"),
    "SELECT Name FROM Track ORDER BY Milliseconds DESC LIMIT 5 OFFSET 2",
  ],
  [
    list("invoice", "invoice_id", "sort = '-total,customer.country', limit = 12"),
    "SELECT InvoiceId FROM Invoice JOIN Customer USING (CustomerId) ORDER BY Total DESC, Country, InvoiceId LIMIT 12",
  ],
  [
    list("customer", "customer_id", "sort = '--company', limit = 14"),
    "SELECT CustomerId FROM Customer ORDER BY Company DESC NULLS LAST, CustomerId LIMIT 14",
  ],
  [
    list("employee", "last_name", "filter = { employees = {} }"),
    "SELECT LastName FROM Employee WHERE EmployeeId IN (SELECT ReportsTo FROM Employee) ORDER BY EmployeeId",
  ],
  [
    groups(
      "invoice",
      "group_by = 'customer.country', aggregate = { r = { 'sum', 'total' } }, sort = '-r'",
      "customer_country",
      "r",
    ),
    "SELECT Country, round(sum(Total), 2) FROM Invoice JOIN Customer USING (CustomerId) GROUP BY 1 ORDER BY 2 DESC, 1",
  ],
  [
    groups("invoice", "group_by = 'invoice_date:month', aggregate = { n = 'count' }", "invoice_date_month", "n"),
    "SELECT substr(InvoiceDate, 1, 7), count(*) FROM Invoice GROUP BY 1",
  ],
  [
    groups(
      "invoice_line",
      "group_by = 'track.genre.name', aggregate = { n = { 'sum', 'quantity' } }, sort = '-n', limit = 5",
      "track_genre_name",
      "n",
    ),
    "SELECT g.Name, sum(Quantity) FROM InvoiceLine JOIN Track USING (TrackId) JOIN Genre g USING (GenreId) GROUP BY 1 ORDER BY 2 DESC LIMIT 5",
  ],
  [
    groups(
      "album",
      "limit = 20, fields = { 'title', { tracks = { fields = { 'name' }, sort = '-bytes', limit = 1 } } }",
      "title",
      "tracks[1].name",
    ),
    "SELECT Title, (SELECT Name FROM Track t WHERE t.AlbumId = a.AlbumId ORDER BY Bytes DESC) FROM Album a ORDER BY AlbumId LIMIT 20",
  ],
  [
    "local n = 0 for line in each(db.invoice_line.read) do n = n + line.unit_price * line.quantity end return n",
    "SELECT sum(UnitPrice * Quantity) FROM InvoiceLine",
  ],
  [
    "local n = 0 for _, a in ipairs(db.artist.read({ fields = 'albums.tracks.bytes' })) do for _, b in ipairs(a.albums) do n = n + #b.tracks end end return n",
    "SELECT count(AlbumId) FROM Track",
  ],
];

const rounded = (value) =>
  JSON.stringify([value].flat(2), (_, item) => (typeof item === "number" ? Number(item.toFixed(6)) : item));
async function chinookSuite(dialect, line) {
  const client = await connectClient(line, {
    args: ["--db", dialect === "sqlite" ? file.name : (await chinookOnPostgres()).url],
  });

  test.each(QUESTIONS)("a script answers the question: %s", async (script, sql) => {
    const { result, error } = await client.eval(script);
    expect(error).toBeUndefined();
    expect(rounded(result)).toBe(rounded(file.prepare(sql).raw().all()));
  });

  test("the example of every callable runs", async () => {
    const paths = [
      ...(await client.text("list-callables", { prefix: "db" })).matchAll(/^- `(db\.[\w.]+)` \((?:get|list)\)/gm),
    ].map(([, path]) => path);
    const scripts = await Promise.all(paths.map(async (name) => luaBlocks(await client.text("get-docs", { name }))[0]));
    expect(scripts.length).toBe(23);
    for (const script of scripts) expect(await client.eval(script), script).toHaveProperty("result");
  });
}

describe.each(CLIENTS)("Chinook on sqlite through %s", (line) => chinookSuite("sqlite", line));
describePostgres(`Chinook on postgres through ${CLIENTS[2]}`, () => chinookSuite("postgres", CLIENTS[2]));
