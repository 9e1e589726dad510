// Settings that `init` proposes for a database: undeclared links, date formats, defaults and hidden fields.

import { snakeCase } from "../../base/names.js";
import type { FieldConfig } from "../config.js";
import { isNamedLikeADate } from "../schema/date-names.js";
import { areComparable } from "../schema/declared-links.js";
import type { Field, Resource } from "../schema/model.js";
import { plural } from "../schema/relations.js";
import type { Table } from "../schema/tables.js";
import { isNumeric, isTemporal } from "../schema/values.js";
import type { Sampler } from "./heuristics.js";
import { dateFormatOf, holdsOtherIntegers, looksLikeACredential, samplesOf } from "./heuristics.js";

/** A setting that `init` writes, with the reason for the guess. */
export interface Proposal<Value> {
  name: string;
  value: Value;
  why: string;
}

const PLATFORM_SCHEMA =
  /^(auth|storage|realtime|_realtime|vault|extensions|graphql(_public)?|supabase_\w+|pgsodium(_masks)?|pgbouncer|net|cron|hdb_\w+|_?timescaledb_\w+|drizzle|tiger|topology)$/;
const PLATFORM_TABLE =
  /^(schema_migrations?|schema_migration_details|ar_internal_metadata|prisma_migrations|django_(migrations|session|admin_log|content_type)|alembic_version|flyway_schema_history|knex_migrations(_lock)?|kysely_migration(_lock)?|ef_migrations_history|goose_db_version|drizzle_migrations|sequelize_meta|databasechangelog(lock)?|typeorm_metadata|migrations|pgmigrations|sqlx_migrations|diesel_schema_migrations|spatial_ref_sys|geo(metry|graphy)_columns|pg_stat_statements(_info)?|android_metadata|litestream_\w+)$/;
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;
const SAMPLE_WINDOW_ROWS = 10_000;

export const isPlatformTable = ({ name, schema = "" }: Table): boolean =>
  PLATFORM_SCHEMA.test(schema) || PLATFORM_TABLE.test(snakeCase(name));

/**
 * Indexes resources by the names that a column could use for them: the full name, and the name without an application's
 * prefix if that is unique.
 */
export function indexByName(resources: Resource[]): Map<string, Resource | undefined> {
  const index = new Map<string, Resource | undefined>();
  const tables = resources.filter(({ table }) => !table.isView);
  for (const resource of tables) {
    const short = resource.name.replace(/^[^_]+_/, "");
    if (short !== resource.name) index.set(short, index.has(short) ? undefined : resource);
  }
  for (const resource of tables) index.set(resource.name, resource);
  return index;
}

type ProposedLink = { to: string; by: string | Record<string, string> };

export function proposeLinks(resource: Resource, byName: Map<string, Resource | undefined>): Proposal<ProposedLink>[] {
  const { fields, relations, key } = resource;
  const linked = [...relations.values()].flatMap(({ many, local }) => (many ? [] : local));
  return [...fields.values()].flatMap((field) => {
    const stem = /^(.+)_id$/.exec(field.name)?.[1] ?? "";
    const target = byName.get(stem) ?? byName.get(plural(stem));
    // With a `_type` column beside it, the link is polymorphic.
    if (!stem || !target || linked.includes(field) || fields.has(`${stem}_type`)) return [];
    const [only, ...rest] = target.key;
    const remote = only && rest.length === 0 ? only : (target.fields.get("id") ?? target.fields.get(field.name));
    if (!remote || remote === field || !areComparable(field.column, remote.column) || looksLikeACredential(remote))
      return [];
    if (rest.length || (target === resource && key.includes(field))) return [];
    const name = fields.has(stem) || relations.has(stem) || snakeCase(stem) !== stem ? `${stem}_record` : stem;
    const by = remote === only ? field.name : { [field.name]: remote.name };
    return [{ name, value: { to: target.name, by }, why: "Guessed from the name: the schema has no foreign key." }];
  });
}

async function proposeDates(
  sampler: Sampler,
  { table }: Resource,
  field: Field,
): Promise<[FieldConfig, string] | undefined> {
  const { column } = field;
  const { hasDateTypes } = sampler.dialect;
  const mayHoldDates = isTemporal(column)
    ? !hasDateTypes
    : isNamedLikeADate(column.name) && (isNumeric(column) || ["text", "any"].includes(column.type));
  if (!mayHoldDates || table.isView) return undefined;
  const samples = await samplesOf(sampler, table, field, SAMPLE_WINDOW_ROWS);
  const spelling = dateFormatOf(samples);
  if (!spelling)
    return column.mayBeDate && samples.length
      ? [{ type: "text" }, "Named like a date, but its values are none."]
      : undefined;
  if (spelling === "date") return isTemporal(column) ? undefined : [{ type: "date" }, "Its values look like dates."];
  if (hasDateTypes && column.type === "text" && !["iso", "space"].includes(spelling)) return undefined;
  return isTemporal(column)
    ? [{ stored: spelling }, "As its values are spelled."]
    : [{ type: "instant", stored: spelling }, "Its values look like times."];
}

async function proposeGenerator(
  sampler: Sampler,
  resource: Resource,
  field: Field,
  isDated: boolean,
): Promise<[FieldConfig, string] | undefined> {
  const { name, column } = field;
  const { table, key, relations } = resource;
  if (table.isView || column.generated || column.nullable) return undefined;
  if (isDated && /^(updated|modified)(_at|_on)?$/.test(name) && !table.hasTriggers)
    return [{ ...(!column.hasDefault && { default: "now" }), onUpdate: "now" }, "The application seems to set this."];
  if (column.hasDefault) return undefined;
  if (isDated && /^(created|inserted|updated)(_at|_on)?$/.test(name))
    return [{ default: "now" }, "The application seems to set this."];
  if (column.isSearchVector && table.hasTriggers) return [{ generated: true }, "A trigger seems to fill this."];
  const isLink = [...relations.values()].some(({ many, local }) => !many && local.includes(field));
  if (
    key.length !== 1 ||
    key[0] !== field ||
    isLink ||
    !["text", "uuid"].includes(column.type) ||
    (column.maxLength ?? 36) < 36
  )
    return undefined;
  const samples = await samplesOf(sampler, table, field);
  // Prisma's cuid() ids are opaque too, so a UUID can be stored among them.
  const isOpaque = samples.every((each) => UUID.test(String(each)) || /^c[a-z\d]{24}$/.test(String(each)));
  return isOpaque && (name === "id" || column.type === "uuid" || samples.length)
    ? [{ default: "uuid" }, "The application seems to make these ids."]
    : undefined;
}

export async function proposeFields(sampler: Sampler, resource: Resource): Promise<Proposal<FieldConfig | "hidden">[]> {
  const proposals: Proposal<FieldConfig | "hidden">[] = [];
  for (const field of resource.fields.values()) {
    const { name, column } = field;
    if (looksLikeACredential(field)) {
      proposals.push({ name, value: "hidden", why: "Looks like a credential." });
      continue;
    }
    if (column.isVector) {
      proposals.push({ name, value: { lazy: true }, why: "A vector is long, and seldom read." });
      continue;
    }
    if (await holdsOtherIntegers(sampler, resource.table, field)) {
      proposals.push({ name, value: { type: "integer" }, why: "It holds other numbers than 0 and 1." });
      continue;
    }
    const dates = await proposeDates(sampler, resource, field);
    const type = dates?.[0].type;
    const generator = await proposeGenerator(
      sampler,
      resource,
      field,
      type ? type !== "text" : isTemporal(column) || !!column.mayBeDate,
    );
    const parts = [dates, generator].filter((each) => each !== undefined);
    if (parts.length)
      proposals.push({
        name,
        value: Object.assign({}, ...parts.map(([value]) => value)),
        why: parts.map(([, why]) => why).join(" "),
      });
  }
  return proposals;
}
