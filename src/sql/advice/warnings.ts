// Warnings about a database's settings, for `check` and for the log at startup.

import { isRecord } from "../../base/json.js";
import { formatList, quote } from "../../base/suggest.js";
import type { Database } from "../../database/database.js";
import type { SqlSourceConfig } from "../config.js";
import type { SourceModel } from "../model.js";
import { isZoneless } from "../schema/fields.js";
import { type Field, isPossible, type Resource } from "../schema/model.js";
import { byForeignKey } from "../schema/relations.js";
import { qualified } from "../schema/resources.js";
import type { Table } from "../schema/tables.js";
import { isTemporal } from "../schema/values.js";
import {
  dateFormatOf,
  holdsOtherIntegers,
  looksLikeACredential,
  looksLikeATenant,
  type Sampler,
  samplesOf,
} from "./heuristics.js";

const isServed = ({ rules }: Resource) => Object.values(rules).some(Boolean);
const isWritten = ({ rules }: Resource) => !!(rules.create || rules.update || rules.delete);
const isRead = ({ rules }: Resource) => !!(rules.read || rules.get);

/** For each entry of a rule, whether its `where` names the field, and so already restricts its values. */
const pins = (rule: unknown, { name }: Field) =>
  [rule].flat().map((entry) => isRecord(entry) && isRecord(entry.where) && Object.hasOwn(entry.where, name));

function* warningsOn(resource: Resource, tenantNames: Set<string>, hasSession: boolean): Iterable<string> {
  const { rules, tenant, table } = resource;
  yield* resource.warnings;
  if (table.readOnlyBecause && isWritten(resource)) yield `it is served read-only, since ${table.readOnlyBecause}.`;
  for (const field of resource.fields.values()) {
    const name = quote(field.name);
    if (isRead(resource) && field.read === true && looksLikeACredential(field))
      yield `${name} looks like a credential, and is served. Hide it with fields: { ${field.name}: hidden }, or give it a \`read\` rule.`;
    const isRuled =
      (hasSession && table.hasPolicies) ||
      Object.values(rules).every((rule) => !rule || !pins(rule, field).includes(false));
    if (!tenant && !isRuled && (looksLikeATenant(field) || tenantNames.has(field.name)))
      yield `it has ${name} but no \`tenant\`, so all tenants share it. Add tenant: ${field.name}.`;
    const isOpen =
      rules.update &&
      isPossible(resource, "update") &&
      field.write !== false &&
      field !== tenant &&
      !resource.key.includes(field);
    if (resource.presets.has(field) && isOpen && field.write === true && !pins(rules.update, field).includes(true))
      yield `${name} is stamped on create, but an update can change it. Give the field a \`write\` rule.`;
  }
  for (const relations of rules.create || rules.update ? byForeignKey(resource, "one") : []) {
    const [{ local, target }] = relations;
    if (
      relations.some((each) => each.target.exposed) ||
      local.every((field) => field === tenant || field.write === false)
    )
      continue;
    const names = local.map((field) => quote(field.name)).join(" and ");
    yield `${names} points into ${quote(qualified(target.table))}, which is not served, so a write may point at any of its rows.`;
  }
}

/** The warnings that follow from the schema and the configuration alone. */
export function warningsOf(
  source: string,
  config: SqlSourceConfig,
  { resources, skipped, zone, selectDialect, writeWarnings = [] }: SourceModel,
): string[] {
  const served = resources.filter(isServed);
  const tenantNames = new Set(
    served.flatMap(({ tenant, key }) => (tenant && !(key.length === 1 && key.includes(tenant)) ? tenant.name : [])),
  );
  const zoneless = served.flatMap(({ name, fields }) =>
    [...fields.values()]
      .filter((field) => field.read && isZoneless(field.column))
      .map((field) => `${name}.${field.name}`),
  );
  const zoneWarning = `${source}: the database's time zone is ${zone}, but timestamps without a zone are read as UTC. Set timezone: ${zone}, or timezone: UTC if they are. They are: ${formatList(zoneless)}.`;
  const functionsWarning = `${source}: the \`functions\` ${formatList(config.functions ?? [])} run with the connection's rights, outside Tidelock's rules. Every caller of select sees whatever they read.`;
  return [
    ...skipped.map((each) => `${source}: ${quote(qualified(each))} was skipped: ${each.why.replace(/\w$/, "$&.")}`),
    ...(selectDialect.userFunctions?.length ? [functionsWarning] : []),
    ...(served.some(isWritten) ? writeWarnings.map((text) => `${source}: ${text}`) : []),
    ...(zone && !config.timezone && zoneless.length ? [zoneWarning] : []),
    ...served.flatMap((resource) =>
      [...warningsOn(resource, tenantNames, !!config.session)].map((text) => `${resource.path}: ${text}`),
    ),
  ];
}

/** Notes on the deletes that are refused for any row with children, since no rule lets their cascade through. */
export function refusedCascadesOf({ resources }: SourceModel): string[] {
  return resources
    .filter((resource) => resource.rules.delete && isPossible(resource, "delete"))
    .flatMap((resource) =>
      byForeignKey(resource, "many").flatMap((relations) => {
        const [{ foreignKey, target }] = relations;
        const action = foreignKey.onDelete === "cascade" ? "delete" : "update";
        if (foreignKey.onDelete === "refuse" || relations.some((each) => each.target.rules[action])) return [];
        return `${resource.path}.delete is refused where it would ${action} rows of ${quote(qualified(target.table))}, since no rule allows that.`;
      }),
    );
}

const SAMPLE_WINDOW_ROWS = 1000;

async function guessAbout(sampler: Sampler, table: Table, field: Field): Promise<string | undefined> {
  const { column } = field;
  if (await holdsOtherIntegers(sampler, table, field))
    return "is read as a boolean, but holds other numbers than 0 and 1. `type: integer` reads them as they are.";
  if (sampler.dialect.hasDateTypes || !(column.mayBeDate || (isTemporal(column) && !column.stored))) return undefined;
  const samples = await samplesOf(sampler, table, field, SAMPLE_WINDOW_ROWS);
  if (column.mayBeDate && samples.some((each) => dateFormatOf([each])))
    return "is text that is named like a date, so its dates are read as such. `type` says otherwise.";
  if (!column.mayBeDate && samples.some((each) => typeof each !== "string"))
    return "holds dates as numbers, whose unit is judged by their size. `stored` settles it.";
  return undefined;
}

/** Notes on the columns whose type or date format is guessed, where sample rows show that the guess matters. */
export async function guessesOf({ resources, dialect }: SourceModel, database: Database): Promise<string[]> {
  const guesses: string[] = [];
  for (const { path, table, fields } of resources.filter((each) => isServed(each) && !each.table.isView)) {
    for (const field of fields.values()) {
      const guess = await guessAbout({ database, dialect }, table, field);
      if (guess) guesses.push(`${path}.${field.name} ${guess}`);
    }
  }
  return guesses;
}
