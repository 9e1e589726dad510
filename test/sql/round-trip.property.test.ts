import fc from "fast-check";
import { expect, test } from "vitest";
import { resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { literal, propertyRun } from "../support/properties.js";
import { describeEngines, isMysql, kindOf } from "../support/suites.js";

const { settings, timeout } = propertyRun(40);
const of = (...values) => fc.constantFrom(...values);
const text = fc.string({ unit: of("a", "É", " ", '"', "'", "\\", ",", "{", "😀", "NULL", "\n"), maxLength: 5 });
const number = of(
  "0",
  "-1",
  "1.0",
  "1.10",
  "1e2",
  "0.1234567890123456789012",
  "9007199254740993",
  "123456789012345678901234567890",
  "-1.5e-9",
);
const { json } = fc.letrec((tie) => ({
  json: fc.oneof(
    { maxDepth: 3 },
    fc.oneof(of("null", "true"), number, text.map(JSON.stringify)),
    fc.array(tie("json"), { maxLength: 3 }).map((items) => `[${items}]`),
    fc
      .dictionary(of("a", "b", "1", "__proto__", "base64"), tie("json"), { maxKeys: 3 })
      .map((members) => `{${Object.entries(members).map(([key, item]) => `"${key}":${item}`)}}`),
  ),
}));
const document = json.map((inner) => `{"manager":null,"inner":${inner}}`);
const arrayOf = (item) =>
  fc
    .array(fc.option(item), { maxLength: 3 })
    .map((items) => `{${items.map((each) => (each === null ? "NULL" : `"${each.replace(/["\\]/g, "\\$&")}"`))}}`);
const moment = of(
  "2026-01-02 03:04:05",
  "2026-01-02 03:04:05.000001",
  "0001-01-01",
  "1969-12-31 23:59:59.5",
  "9999-12-31",
);
const farMoment = fc.oneof(moment, of("infinity", "-infinity", "0044-03-15 BC", "20000-01-01"));
const float = fc.oneof(fc.double().map(String), of("NaN", "Infinity", "1e-300")).filter((each) => each !== "0");
const anything = fc.oneof(
  text,
  moment,
  number,
  document,
  of(0, -1, 1.5, 1767323045000, 2461042.5, "t", "2026-01-02T04:04:05+01:00"),
);

/** Each type, and the texts of its values. */
const COLUMNS = {
  sqlite: Object.fromEntries(
    ["INTEGER", "REAL", "DECIMAL", "TEXT", "BOOLEAN", "DATE", "DATETIME", "JSON", "BLOB", ""].map((type) => [
      type,
      anything,
    ]),
  ),
  postgres: {
    int2: of("-32768", "7"),
    int8: of("-9223372036854775808", "9007199254740993"),
    float4: of("1.1", "3.4e38", "NaN"),
    float8: float,
    numeric: fc.oneof(number, of("NaN")),
    "numeric(10, 2)": of("1.10", "-0.05"),
    money: of("1234.56"),
    bool: of("t", "f"),
    text,
    "char(4)": of("a", "ab "),
    citext: text,
    uuid: fc.uuid(),
    date: farMoment,
    timestamp: farMoment,
    timestamptz: farMoment,
    time: of("24:00:00", "01:02:03.000004"),
    timetz: of("01:02:03+05:30"),
    interval: of("1 mon -2 days 03:00:00.5"),
    bytea: of("\\x", "\\x00ff", "\\x6162"),
    json: document,
    jsonb: document,
    "jsonb[]": arrayOf(fc.oneof(document, of("[1,2]", "[]", "1"))),
    "text[]": arrayOf(text),
    "int4[]": of("{}", "{{1,2},{3,NULL}}"),
    "float8[]": arrayOf(float),
    "timestamptz[]": arrayOf(farMoment),
    "bytea[]": arrayOf(of("\\x00ff")),
    "box[]": of("{(1,1),(0,0);(3,3),(2,2)}"),
    inet: of("10.0.0.1", "::1/64"),
    macaddr: of("08:00:2b:01:02:03"),
    "bit(3)": of("101"),
    oid: of("4294967295"),
    int4range: of("empty", "[1,)"),
    tstzrange: of("[2026-01-01Z,2026-02-01Z)"),
    point: of("(1.5,2)"),
    xml: of("<a>b</a>"),
    tsvector: of("'a b':1 c"),
    ltree: of("a.b", ""),
    hstore: of('a=>1, "b c"=>NULL'),
    mood: of("sad"),
    pair: of('(1,"a b")', "(,)"),
  },
  mysql: {
    "tinyint(1)": of("0", "1"),
    "int unsigned": of("4294967295"),
    "int(5) zerofill": of("7"),
    bigint: of("-9223372036854775808", "9007199254740993"),
    "bigint unsigned": of("18446744073709551615", "9223372036854775808"),
    float: fc.float({ noNaN: true, noDefaultInfinity: true }).map(String),
    double: fc.double({ noNaN: true, noDefaultInfinity: true }).map(String),
    "decimal(65, 30)": number,
    "bit(1)": of(0, 1),
    "bit(64)": of(5, 18446744073709551615n),
    year: of("1901", "2155"),
    longtext: text,
    "char(4)": of("a", "ab "),
    "varchar(9) character set latin1": of("É", "a "),
    "enum('2', '1', 'it''s')": of("1", "2", "it's"),
    "set('a', 'b.c')": of("", "a,b.c"),
    date: of("0001-01-01", "9999-12-31"),
    "datetime(6)": moment,
    "timestamp(6) null": of("1970-01-01 00:00:01", "2026-01-02 03:04:05.000001"),
    "time(6)": of("-838:59:59", "01:02:03.000004"),
    "binary(2)": of("a", "é"),
    blob: text,
    json: document,
  },
};
const TYPES =
  "CREATE EXTENSION citext; CREATE EXTENSION ltree; CREATE EXTENSION hstore; CREATE TYPE mood AS ENUM ('sad'); CREATE TYPE pair AS (n int, s text);";

describeEngines("on %s, a value that is read and written back", { timeout }, async (dialect) => {
  const types = Object.keys(COLUMNS[kindOf(dialect)]);
  const names = types.map((_, index) => `c${index}`);
  const database = await createDatabase(
    dialect,
    `${dialect === "postgres" ? TYPES : ""} CREATE TABLE t (id AUTO, ${types.map((type, index) => `c${index} ${type}`)}, doc JSON)`,
  );
  const app = await startApp({ sources: { db: { sql: database.url, allow: { read: true, write: true } } } });
  const rows = fc.tuple(...Object.values(COLUMNS[kindOf(dialect)]).map((values) => fc.option(values, { freq: 10 })));
  const load = (row) => database.run(`DELETE FROM t; INSERT INTO t (id, ${names}) VALUES (1, ${row.map(literal)})`);
  const stored = async (id, spell) =>
    (await database.rows(`SELECT ${names.map(spell)} FROM t WHERE id = ${id}`))[0].map((value, index) => [
      types[index],
      value,
    ]);
  const READ = `local row = assert(db.t.get({ id = 1, fields = "id,${names}" }))`;

  test("a value that is read and written back is unchanged, to the last byte", async () => {
    const exactly = (name) =>
      ({ sqlite: `quote(${name})`, postgres: `${name}::text`, mysql: `hex(concat(${name}))` })[kindOf(dialect)];
    const holds = async (row) => {
      await load(row);
      const before = await stored(1, exactly);
      await resultOf(app, `${READ} assert(db.t.update(row))`);
      expect(await stored(1, exactly)).toEqual(before);
    };
    await fc.assert(fc.asyncProperty(rows, holds), settings);
  });

  test.runIf(dialect !== "sqlite")("a value that is read and written to a new row is equal", async () => {
    const onMysql = (name, type) => {
      if (type === "json") return database.isMariadb ? `json_normalize(${name})` : name;
      return type === "float" || type === "double" ? `${name} + 0e0` : `hex(concat(${name}))`;
    };
    const meaning = (name, index) =>
      isMysql(dialect)
        ? onMysql(name, types[index])
        : ({ json: `${name}::jsonb::text`, numeric: `trim_scale(${name})::text` }[types[index]] ?? `${name}::text`);
    const holds = async (row) => {
      await load(row);
      await resultOf(app, `${READ} row.id = 2 assert(db.t.create(row))`);
      expect(await stored(2, meaning)).toEqual(await stored(1, meaning));
    };
    await fc.assert(fc.asyncProperty(rows, holds), settings);
  });

  // MySQL itself rounds the numbers of a JSON value that it stores.
  test.skipIf(isMysql(dialect) && !database.isMariadb)(
    "keeps the nulls and digits of the JSON that the script did not touch",
    async () => {
      const doc = '{"big":123456789012345678901234567890,"list":[1.0,{"a":null}],"manager":null,"theme":"dark"}';
      await database.run(`DELETE FROM t; INSERT INTO t (id, doc) VALUES (1, '${doc}'), (2, '${doc}')`);
      const script = `local doc = db.t.get({ id = 1 }).doc doc.theme = "light" db.t.update({ id = 1, doc = doc })
      db.t.update({ id = 2, doc = { theme = doc.theme } }) return doc.manager == nil, doc.big`;
      expect(await resultOf(app, script)).toEqual([true, "123456789012345678901234567890"]);
      expect((await database.rows("SELECT CAST(doc AS TEXT) FROM t ORDER BY id")).flat()).toEqual([
        doc.replace("dark", "light"),
        '{"theme":"light"}',
      ]);
    },
  );
});
