// Turns foreign keys into named relationships.

import { ConfigError } from "../../base/errors.js";
import { memo } from "../../base/memo.js";
import { snakeCase, unusedName } from "../../base/names.js";
import { quote } from "../../base/suggest.js";
import type { DeclaredLink } from "./declared-links.js";
import type { Field, Relation, Resource } from "./model.js";
import type { ForeignKey } from "./tables.js";

const LOGICAL_WORDS = ["and", "or", "not"];
const IRREGULAR_PLURALS: Record<string, string> = {
  person: "people",
  child: "children",
  people: "people",
  children: "children",
};

export function plural(name: string): string {
  const [, start = "", word = ""] = /^(.*?)([^_]*)_?$/.exec(name) ?? [];
  if (Object.hasOwn(IRREGULAR_PLURALS, word)) return start + IRREGULAR_PLURALS[word];
  if (/(ss|us|x|z|ch|sh)$/.test(word)) return `${start}${word}es`;
  if (word.endsWith("s")) return start + word;
  return start + (/[^aeiou]y$/.test(word) ? `${word.slice(0, -1)}ies` : `${word}s`);
}

export const fieldsOf = (fields: Map<string, Field>, columns: string[]): Field[] =>
  columns.flatMap((name) => [...fields.values()].filter((field) => field.column.name === name));

/** Gives each relationship its default name. If two want the same name, each gets the suffix `_by_<column>`. */
function nameRelations(resource: Resource, wanted: Wanted[]): void {
  const isTaken = (name: string) =>
    resource.fields.has(name) || resource.relations.has(name) || LOGICAL_WORDS.includes(name);
  const names = wanted.map(({ relation }) => relation.name);
  for (const { relation, by, formerBy } of wanted) {
    const clashes =
      resource.fields.has(relation.name) ||
      resource.relations.has(relation.name) ||
      names.filter((name) => name === relation.name).length > 1;
    relation.name = unusedName(clashes ? `${relation.name}_by_${by}` : relation.name, { has: isTaken });
    const former = clashes ? `${relation.formerName}_by_${formerBy}` : relation.formerName;
    relation.formerName = former === relation.name ? undefined : former;
    resource.relations.set(relation.name, relation);
  }
}

type Wanted = { relation: Relation; by: string; formerBy: string };

function relationsBetween(
  child: Resource,
  parent: Resource,
  foreignKey: ForeignKey,
  isFirst: boolean,
): [Wanted, Wanted] {
  const pointing = fieldsOf(child.fields, foreignKey.columns);
  const pointed = fieldsOf(parent.fields, foreignKey.references);
  // In a key such as (org_id, project_id), the tenant column says nothing about the target, so it is left out of the
  // name.
  const telling = pointing.length > 1 ? pointing.filter((field) => field !== child.tenant) : pointing;
  const namesBy = (nameOf: (named: Field | Resource) => string) => {
    const by = telling.map((field) => nameOf(field).replace(/_id$/, "")).join("_");
    const isByField = isFirst && telling.length === 1 && telling.every((field) => nameOf(field).endsWith("_id"));
    return { by, one: isByField ? snakeCase(by) : nameOf(parent), many: plural(nameOf(child)) };
  };
  const [now, former] = [namesBy(({ name }) => name), namesBy(({ name, formerName }) => formerName ?? name)];
  const wanted = (side: "one" | "many", target: Resource, local: Field[], remote: Field[]): Wanted => ({
    by: now.by,
    formerBy: former.by,
    relation: { name: now[side], formerName: former[side], target, many: side === "many", local, remote, foreignKey },
  });
  return [wanted("one", parent, pointing, pointed), wanted("many", child, pointed, pointing)];
}

/**
 * Turns foreign keys into relationships. Declared ones are named first. Each resource that serves a table gets its own.
 */
export function link(
  resources: Resource[],
  declared: DeclaredLink[],
  onInvalid: (resource: Resource, error: ConfigError) => void,
): void {
  const wanted = new Map<Resource, Wanted[]>(resources.map((resource) => [resource, []]));
  const serving = new Map<string, Resource[]>();
  for (const resource of resources) memo(serving, resource.table.sqlName, () => []).push(resource);
  for (const { child, parent, foreignKey, name, inverse, configPath } of declared) {
    const claim = (owner: Resource, { relation }: Wanted, given: string, at: string) => {
      const isTaken = owner.fields.has(given) || owner.relations.has(given) || LOGICAL_WORDS.includes(given);
      if (!isTaken && /^[^.,:*\s]+$/.test(given))
        return void owner.relations.set(given, { ...relation, name: given, formerName: undefined });
      const fault = isTaken ? `is already a name in ${quote(owner.name)}` : "cannot be part of a path";
      onInvalid(child, new ConfigError(`${at}: ${quote(given)} ${fault}. Choose another.`));
    };
    const [toOne, toMany] = relationsBetween(child, parent, foreignKey, true);
    claim(child, toOne, name, configPath);
    if (inverse !== undefined) claim(parent, toMany, inverse, `${configPath}.inverse`);
  }
  // A foreign key keeps its default names beside the declared ones, since scripts may use them.
  const add = (owner: Resource, each: Wanted) => {
    const { foreignKey, target, many, name } = each.relation;
    const isSame = (other: Relation) =>
      other.foreignKey === foreignKey &&
      other.target === target &&
      other.many === many &&
      (foreignKey.isDeclared || other.name === name);
    if (![...owner.relations.values()].some(isSame)) wanted.get(owner)?.push(each);
  };
  for (const child of resources) {
    for (const foreignKey of child.table.foreignKeys) {
      for (const [index, parent] of (serving.get(foreignKey.table) ?? []).entries()) {
        const [toOne, toMany] = relationsBetween(child, parent, foreignKey, index === 0);
        add(child, toOne);
        add(parent, toMany);
      }
    }
  }
  for (const [resource, relations] of wanted) nameRelations(resource, relations);
}

/** A resource's to-one or to-many relationships, grouped by foreign key. */
export function byForeignKey(resource: Resource, cardinality: "one" | "many"): [Relation, ...Relation[]][] {
  const groups = new Map<ForeignKey, [Relation, ...Relation[]]>();
  for (const relation of resource.relations.values()) {
    if (relation.many !== (cardinality === "many")) continue;
    const group = groups.get(relation.foreignKey);
    if (group) group.push(relation);
    else groups.set(relation.foreignKey, [relation]);
  }
  return [...groups.values()];
}

/** The resources whose key this field holds: its own, and those that a chain of foreign keys leads to. */
export function keysIn(resource: Resource, field: Field): Resource[] {
  const chain = new Map([[field, resource]]);
  for (const [each, owner] of chain) {
    for (const { many, local, remote, target } of owner.relations.values()) {
      const next = many ? undefined : remote[local.indexOf(each)];
      if (next) chain.set(next, target);
    }
  }
  return [...chain].filter(([each, owner]) => owner.key.includes(each)).map(([, owner]) => owner);
}
