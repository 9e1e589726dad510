// Turns the `relationships` of the configuration into foreign keys that the database does not enforce.

import { ConfigError } from "../../base/errors.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import type { RelationshipConfig } from "../config.js";
import { fieldAt } from "./fields.js";
import { type Field, isUniqueIn, type Resource } from "./model.js";
import type { Column, ForeignKey } from "./tables.js";
import { isNumeric } from "./values.js";

/** A relationship from the configuration, with its equivalent foreign key. */
export interface DeclaredLink {
  child: Resource;
  parent: Resource;
  foreignKey: ForeignKey;
  name: string;
  inverse?: string;
  configPath: string;
}

export function areComparable(a: Column, b: Column): boolean {
  const familyOf = ({ type, storedType, native }: Column) => {
    const stored = storedType ?? type;
    if (isNumeric({ type: stored })) return "number";
    return stored === "other" || stored === "enum" ? native : stored;
  };
  // An engine that does not enforce column types compares anything with anything.
  return !a.native || familyOf(a) === familyOf(b);
}

function pairsOf(
  child: Resource,
  parent: Resource,
  by: RelationshipConfig["by"],
  configPath: string,
): [Field, Field][] {
  if (typeof by !== "string")
    return Object.entries(by).map(([local, remote]) => [
      fieldAt(child.fields, local, configPath),
      fieldAt(parent.fields, remote, configPath),
    ]);
  const local = fieldAt(child.fields, by, configPath);
  const [key, ...rest] = parent.key;
  if (key && rest.length === 0) return [[local, key]];
  const why = key ? "a key of several fields" : "no key";
  throw new ConfigError(
    `${configPath}: ${quote(parent.name)} has ${why}. Say what it points at, as in by: { ${by}: ${key?.name ?? "id"} }.`,
  );
}

export function declareLink(
  child: Resource,
  name: string,
  config: RelationshipConfig,
  resources: Resource[],
  configPath: string,
): DeclaredLink {
  const { to, by, inverse } = config;
  const parent = resources.find((each) => each.name === to) ?? resources.find((each) => each.formerName === to);
  if (!parent || parent.hasInvalidSettings)
    throw new ConfigError(
      `${configPath}.to: there is no resource or table ${quote(to)}.${suggestFrom(
        to,
        resources.map((each) => each.name),
        "Names",
      )}`,
    );
  const pairs = pairsOf(child, parent, by, `${configPath}.by`);
  for (const [local, remote] of pairs.filter(([a, b]) => !areComparable(a.column, b.column)))
    throw new ConfigError(
      `${configPath}.by: the database cannot compare ${quote(local.name)} with ${quote(remote.name)} of ${quote(to)}, whose type differs.`,
    );
  const [local, remote] = [pairs.map(([field]) => field), pairs.map(([, field]) => field)];
  if (parent.key.length && !isUniqueIn(parent, remote)) {
    const fault = `${remote.map((field) => quote(field.name)).join(" and ")} may match several records of ${quote(to)}.`;
    if (child.key.length && isUniqueIn(child, local))
      throw new ConfigError(
        `${configPath}.by: ${fault} Declare the relationship on ${quote(to)}, and name this side with \`inverse\`.`,
      );
    child.warnings.push(
      `in ${quote(name)}, ${fault} If it does, sorts and groups by that relationship count a row once for each.`,
    );
  }
  const columnsOf = (fields: Field[]) => fields.map(({ column }) => column.name);
  const [columns, references] = [columnsOf(local), columnsOf(remote)];
  const isSame = (each: ForeignKey) =>
    each.table === parent.table.sqlName &&
    JSON.stringify([each.columns, each.references]) === JSON.stringify([columns, references]);
  const known = child.table.foreignKeys.find(isSame);
  const foreignKey: ForeignKey = known ?? {
    columns,
    table: parent.table.sqlName,
    references,
    onDelete: "refuse",
    onUpdate: "refuse",
    isDeclared: true,
  };
  // Add it to the table, so that it applies to every resource that serves the table.
  if (!known) child.table.foreignKeys.push(foreignKey);
  return { child, parent, foreignKey, name, inverse, configPath };
}
