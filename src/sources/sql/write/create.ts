// Creates rows: checks their parents, inserts them, and checks the rules on the result.

import { CallError } from "../../../base/errors.js";
import { type Fields, own, put } from "../../../base/json.js";
import { DatabaseError, type Row } from "../../../database/database.js";
import { EMPTY, identifier, join, raw, type Sql, sql } from "../../../database/sql.js";
import { Given } from "../given.js";
import { defaultFields } from "../read/parse-fields.js";
import { matching } from "../rules/conditions.js";
import { bare, tableOf } from "../rules/rule-lens.js";
import type { Field } from "../schema/model.js";
import { castValue, decoderOf } from "../schema/values.js";
import type { RecordInput } from "./input.js";
import { Inspection } from "./inspection.js";
import { checkParents } from "./parents.js";
import { report } from "./report.js";
import { expressionFor, fieldsIn, onConflict, type Write, type Writing, withMadeValues } from "./writing.js";

type Values = Map<Field, unknown>;

const keyIn = ({ resource }: Writing, values: Values): Values | undefined =>
  resource.key.length && resource.key.every((field) => values.get(field) !== undefined)
    ? new Map(resource.key.map((field) => [field, values.get(field)]))
    : undefined;

function rowsWithKeys({ channel, resource }: Writing, keys: Values[], selected: (given: Given) => Sql): Promise<Row[]> {
  const given = new Given(channel.access.dialect, keys.length);
  const where = matching(channel.access.dialect, bare, keys, given);
  return channel.execute(sql`SELECT ${selected(given)} ${given.from(tableOf(resource))} WHERE ${where}`);
}

/**
 * Reuses the values that were generated for each row in an earlier attempt, since an external system may have them. A
 * key is reused only if it is still free.
 */
async function withRehearsed(writing: Writing, rows: Values[]): Promise<Values[]> {
  const { channel, resource } = writing;
  const pinned = rows.map((values, index) => {
    const earlier = channel.context.generated.rehearsed(resource.path, index);
    if (!earlier) return values;
    const casts = Object.entries(earlier).flatMap(([name, value]): [Field, unknown][] => {
      const field = resource.fields.get(name);
      const cast = field && !values.has(field) ? castValue(value, field.column, "store") : undefined;
      return field && cast !== undefined ? [[field, cast]] : [];
    });
    return casts.length ? new Map([...values, ...casts]) : values;
  });
  const claims = pinned.flatMap((values, index) => {
    const key = values !== rows[index] && keyIn(writing, values);
    return key ? [{ key, values, given: rows[index] }] : [];
  });
  const taken = claims.length
    ? await rowsWithKeys(
        writing,
        claims.map(({ key }) => key),
        ({ place }) => sql`${place} AS c0`,
      )
    : [];
  for (const [place] of taken) {
    const { values, given } = claims[Number(place) - 1] ?? {};
    for (const field of resource.key) if (!given?.has(field)) values?.delete(field);
  }
  return pinned;
}

/** In the column's own type, or the values that other items give would be converted to the default's. */
const defaultOf = ({ column: { defaultSql = "NULL", native } }: Field) =>
  raw(`(${defaultSql})${native ? `::${native}` : ""}`);

function insert(writing: Writing, rows: Values[], returning: Sql): Promise<Row[]> {
  const { channel, resource } = writing;
  const { dialect } = channel.access;
  const fields = fieldsIn(rows);
  const given = new Given(dialect, rows.length);
  const values = join(fields.map((field) => expressionFor(writing, given, field, rows, defaultOf(field))));
  const overriding = fields.some(({ column }) => column.generated) ? dialect.overrideGenerated : EMPTY;
  const source =
    rows.length === 1 ? sql`VALUES (${values})` : sql`SELECT ${values} ${given.from()} ORDER BY ${given.place}`;
  const content = fields.length
    ? sql`(${join(fields.map(({ column }) => identifier(column.name)))}) ${overriding} ${source}`
    : sql`DEFAULT VALUES`;
  return channel.execute(
    sql`INSERT ${onConflict(resource)} INTO ${tableOf(resource)} ${content} RETURNING ${returning}`,
  );
}

class NothingReturned extends Error {}

async function insertPlainly(writing: Writing, rows: Values[], look: Inspection): Promise<(Row | undefined)[]> {
  const { isAnsweredByWrite } = look;
  const returned = await insert(writing, rows, look.returning(isAnsweredByWrite));
  if (returned.length !== rows.length) throw new NothingReturned();
  return isAnsweredByWrite ? returned : look.find(writing.channel, returned.map(look.identity));
}

/**
 * For an insert that returns no row: a trigger skipped or redirected it, or a policy allows inserting but not reading
 * it. Inserting again with a known key tells these cases apart.
 */
async function insertByKey(writing: Writing, given: Values, look: Inspection): Promise<Row | undefined> {
  const { channel, resource } = writing;
  const { dialect } = channel.access;
  const values = new Map(given);
  for (const field of resource.table.hasTriggers ? resource.key : []) {
    const { column } = field;
    if (values.has(field) || !column.defaultSql) continue;
    const [[made] = []] = await channel.execute(
      sql`SELECT ${dialect.output(raw(`(${column.defaultSql})`), column)} AS c0`,
    );
    values.set(field, castValue(decoderOf(dialect, column)(made), column, "store"));
  }
  const key = keyIn(writing, values);
  const find = async () => (key ? (await rowsWithKeys(writing, [key], () => look.selectList))[0] : undefined);
  const wasThere = await find();
  const isInserted = (await insert(writing, [values], sql`1 AS c0`)).length === 1;
  const row = wasThere ? undefined : await find();
  if (isInserted || row) return row;
  throw new CallError(
    "invalid_input",
    `The database did not accept this ${resource.path}. A trigger of its own stopped that.`,
  );
}

async function insertAll(writing: Writing, rows: Values[], look: Inspection): Promise<(Row | undefined)[]> {
  const { hasTriggers, hasPolicies } = writing.resource.table;
  if (!hasTriggers && !hasPolicies) return insertPlainly(writing, rows, look);
  return writing
    .tentatively(() => insertPlainly(writing, rows, look))
    .catch(async (error: unknown) => {
      const isUnreadable = hasPolicies && error instanceof DatabaseError && error.fault === "denied";
      if (!isUnreadable && !(error instanceof NothingReturned)) throw error;
      return [await insertByKey(writing, rows[0] as Values, look)];
    });
}

/**
 * Returns a function that records a new row: the keys that can find it, and the columns that the database generated.
 */
function noting({ channel, resource }: Writing, look: Inspection) {
  const { access, session } = channel;
  const pointedAt = [...resource.relations.values()].filter(({ many }) => many).map(({ local }) => local);
  const keys = [resource.key, ...pointedAt].map((fields) => ({ fields, values: look.decoded(fields) }));
  return (row: Row | undefined, given: Values) => {
    for (const { fields, values } of row ? keys : []) {
      const found = values(row);
      session.newRows.add(
        resource.table,
        new Map(fields.map((field) => [field, castValue(own(found, field.name), field.column, "store")])),
      );
    }
    const generated = session.newRows.generatedIn(resource.table, look.identity(row));
    for (const field of access.rules.fields(resource).values()) if (!given.has(field)) generated.add(field.column.name);
  };
}

export const create: Write = async (writing, items) => {
  const { channel, resource, describes } = writing;
  const { access, context } = channel;
  const stamped = items.map(({ values, stamps }) => (stamps.size ? new Map([...values, ...stamps]) : values));
  await checkParents(
    writing,
    items.map((item, index) => ({ given: item.values, values: stamped[index] as Values })),
  );
  const fields = fieldsIn(items.map(({ values }) => values));
  const look = new Inspection(access, resource);
  const assertPermitted = look.permission("create", fields);
  const recordsOf = look.records((items[0] as RecordInput).layout, access.visible(resource));
  const sight = describes
    ? look.sight(resource, access.readable(resource), [...defaultFields(access, resource), ...fields])
    : undefined;
  const note = describes ? noting(writing, look) : undefined;
  const keyOf = look.decoded(resource.key);
  const rows = await insertAll(
    writing,
    withMadeValues(resource, "onCreate", await withRehearsed(writing, stamped)),
    look,
  );
  for (const [index, item] of items.entries())
    assertPermitted(rows[index], item.values, `You may not create a ${resource.path} with these values.`);
  for (const [index, given] of stamped.entries()) note?.(rows[index], given);
  report(
    writing,
    "create",
    items,
    rows.map((row) => ({ identity: look.identity(row), after: sight?.(row) })),
  );
  const records = await recordsOf(rows, channel);
  const defaulted = [...resource.fields.values()].filter(
    (field) => (field.column.defaultSql || field.onCreate) && !field.column.generated && !resource.key.includes(field),
  );
  for (const [index, given] of stamped.entries()) {
    const made = (from: Fields | undefined, among: Field[]) => {
      const values: Fields = {};
      for (const field of among)
        if (!given.has(field) && from?.[field.name] !== undefined) put(values, field.name, from[field.name]);
      return values;
    };
    context.generated.add(
      resource.path,
      made(rows[index] && keyOf(rows[index]), resource.key),
      made(records[index], defaulted),
    );
  }
  return records;
};
