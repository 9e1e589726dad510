// The documentation pages of a resource's callables, for one caller.

import { snakeCase } from "../../base/names.js";
import type { CallableDoc } from "../../catalog/callable.js";
import { luaKey, luaLiteral, sampleOf } from "../../catalog/examples.js";
import { ANY, type Shape, type ShapeField } from "../../catalog/shape.js";
import type { CrudAction } from "../config.js";
import { defaultFields } from "../read/parse-fields.js";
import type { CallerAccess } from "../rules/access.js";
import type { Field, Resource } from "../schema/model.js";
import { isLazy } from "../schema/model.js";
import { hidesOriginal } from "../schema/naming.js";
import type { ColumnType, ValueType } from "../schema/tables.js";
import { isRequired, writableFields } from "../write/input.js";

const SHAPES: Record<ColumnType, Shape> = {
  integer: { type: "integer" },
  float: { type: "number" },
  decimal: { type: "number" },
  boolean: { type: "boolean" },
  text: { type: "string" },
  enum: { type: "string" },
  other: { type: "string" },
  uuid: { type: "string", format: "uuid" },
  date: { type: "string", format: "date" },
  instant: { type: "string", format: "date-time" },
  blob: { type: "string", format: "binary" },
  array: { type: "array" },
  json: ANY,
  any: ANY,
};

const TABLE: Shape = { type: "object", rest: ANY };
const NAMES: Shape = { type: "array", items: { type: "string" } };
const FIELDS_INPUT: ShapeField = {
  name: "fields",
  shape: NAMES,
  description: 'Fields to return; related records too: `{ "a", { relationship = { "b" } } }`. Default: all but blobs.',
};

const READ_INPUT: ShapeField[] = [
  {
    name: "filter",
    shape: TABLE,
    description:
      '`{ field = value }` or `{ field = { gt = 1 } }`; a relationship nests a filter. Operators: eq, ne, lt, lte, gt, gte, `["in"]`, not_in, is_nil, contains, icontains, starts_with, ends_with. Combine with `["or"] = { ... }`, `["not"]`.',
  },
  FIELDS_INPUT,
  { name: "sort", shape: { type: "string" }, description: '`"-a,relationship.b"`; `-` descends.' },
  { name: "limit", shape: { type: "integer" }, description: "Without it, all rows come." },
  { name: "offset", shape: { type: "integer" } },
  { name: "page", shape: TABLE, description: "`{ limit, after, count }` gives `{ results, more, next, count }`." },
  {
    name: "operation",
    shape: ANY,
    description:
      '`"count"`, `"exists"` or `{ kind, field }` gives one value. Kinds: count, count_distinct, sum, avg, min, max, list, first.',
  },
  {
    name: "group_by",
    shape: NAMES,
    description: '`{ "relationship.b", "a_date:month" }` gives rows with `relationship_b`, `a_date_month`.',
  },
  {
    name: "aggregate",
    shape: TABLE,
    description: 'Figures of each group: `{ n = "count", total = { "sum", "a" } }`. `sort` may use their names.',
  },
];

function valueShape(source: string, type: ValueType): Shape {
  const name = type.enumName && `${source}.${snakeCase(type.enumName)}`;
  return { ...SHAPES[type.type], name, values: type.values, items: type.element && valueShape(source, type.element) };
}

/** Writes the pages of one database for one caller. */
export class PageWriter {
  private readonly records = new Map<Resource, Shape>();

  constructor(
    private readonly source: string,
    private readonly access: CallerAccess,
  ) {}

  private field(field: Field, required: boolean, note = ""): ShapeField {
    const { name, column } = field;
    const description = [column.description, note].filter(Boolean).join(" ");
    return {
      name,
      required,
      description,
      shape: { ...valueShape(this.source, column), keywords: { maxLength: column.maxLength } },
    };
  }

  private record(resource: Resource): Shape {
    const { access } = this;
    const known = this.records.get(resource);
    if (known) return known;
    const notes = (field: Field) =>
      [
        hidesOriginal(field) && `Column ${JSON.stringify(field.column.name)}.`,
        resource.key.includes(field) && "Key.",
        field.column.generated && "Computed.",
        isLazy(field) && "Comes only when named in `fields`.",
        !access.isUnmasked(resource, field) && "Nil on records where you may not see it.",
      ]
        .filter(Boolean)
        .join(" ");
    const fields = [...access.fields(resource).values()].map((field) =>
      this.field(field, !field.column.nullable && access.isUnmasked(resource, field), notes(field)),
    );
    const relations = [...access.relations(resource).values()].map(({ name, target, many, local, remote }) => {
      const by = (many ? remote : local).map((field) => field.name).join(", ");
      const isPlain = target !== resource && by === `${many ? resource.name : name}_id`;
      return { name, many, target: target.path, by: isPlain ? undefined : by };
    });
    const shape: Shape = { type: "object", name: resource.path, description: resource.description, fields, relations };
    this.records.set(resource, shape);
    return shape;
  }

  describe(resource: Resource, action: CrudAction): CallableDoc {
    const { access } = this;
    const record = this.record(resource);
    const about = resource.description ? ` ${resource.description.replace(/\.?$/, ".")}` : "";
    const name = resource.name.replaceAll("_", " ").trim();
    const example = this.example(resource, action);
    if (action === "read") {
      return {
        description: `List, filter, count or aggregate ${name} records.${about}`,
        input: { type: "object", fields: READ_INPUT },
        output: { type: "array", items: record },
        signature: "{ filter?, fields?, sort?, limit?, … }",
        keywords: "query find search total sum average group",
        returns:
          "With `operation`, one value. With `group_by`, one row a group. With `page`, `{ results, more, next, count }`.",
        example,
      };
    }
    const key = action === "create" ? [] : resource.key.filter((field) => field !== resource.tenant);
    const values = writableFields(access, resource, action);
    const inputs = [
      ...key.map((field) => this.field(field, true, "Key.")),
      ...values.map((field) => this.field(field, action === "create" && isRequired(field))),
    ];
    const isReadable = access.grant(resource, resource.rules.get ?? resource.rules.read) !== undefined;
    const descriptions = {
      get: `Get one ${name} by its key.`,
      create: `Create one ${name}.`,
      update: `Change one ${name}, found by its key. Fields left out stay as they are; \`null\` clears one.`,
      delete: `Delete one ${name} by its key.`,
    };
    const many = action === "get" ? "" : ` For a list of them, \`${action}_many\` is quicker.`;
    return {
      description: `${descriptions[action]}\n\n${(about + many).trim()}`.trim(),
      input: { type: "object", fields: isReadable ? [...inputs, FIELDS_INPUT] : inputs },
      output: isReadable ? record : { type: "boolean" },
      returns: action === "create" ? undefined : "Fails with `not_found` when there is no such record.",
      keywords: "",
      example,
    };
  }

  batch(resource: Resource, action: CrudAction): CallableDoc {
    const { output = ANY } = this.describe(resource, action);
    return {
      description: `Do what \`${resource.path}.${action}\` does for each item of a list, in one call: all or nothing. An error names its item.`,
      input: { type: "array", items: TABLE },
      output: { type: "array", items: output },
      signature: `list of what ${action} takes`,
      keywords: "bulk batch",
      example: this.example(resource, action, true),
    };
  }

  /** Examples find real keys by reading, so that they run on any data. */
  private example(resource: Resource, action: CrudAction, isBatch = false): string {
    const { access } = this;
    const call = (target: Resource, verb: string) => this.source + luaKey(target.name, ".") + luaKey(verb, ".");
    const firstFields = (target: Resource, count: number) =>
      defaultFields(access, target)
        .slice(0, count)
        .map((field) => field.name);
    if (action === "read") {
      const names = firstFields(resource, 3);
      const relation = [...access.relations(resource).values()].find((each) => !each.many);
      const related = relation && firstFields(relation.target, 2);
      const fields = relation ? [...names, { [relation.name]: related }] : names;
      const [first] = names;
      const filter = first
        ? `  filter = ${luaLiteral({ [first]: { is_nil: false } })},\n  sort = ${luaLiteral(`-${first}`)},\n`
        : "";
      return `return ${call(resource, action)}({\n${filter}  fields = ${luaLiteral(fields)},\n  limit = 5,\n})`;
    }
    const lines: string[] = [];
    const entries: string[] = [];
    const fetch = (variable: string, target: Resource) => {
      lines.push(`local ${variable} = assert(${call(target, "read")}({ limit = 1 }))[1]`);
      lines.push(`if not ${variable} then return "there is no ${target.name} yet" end`);
    };
    const wrapped: string[] = [];
    const give = (field: Field, value: string) =>
      (["fields", "input"].includes(field.name) ? wrapped : entries).push(`${luaKey(field.name)} = ${value}`);
    const sample = (field: Field) => luaLiteral(sampleOf(this.field(field, true).shape));
    const writable = writableFields(access, resource, action);
    if (action === "create") {
      const open = new Set(writable.filter(isRequired));
      for (const { name, many, local, remote, target } of access.relations(resource).values()) {
        if (many || !local.some((field) => open.has(field))) continue;
        const variable = /^\w+$/.test(name) && name !== this.source ? name : "parent";
        fetch(variable, target);
        local.forEach((field, index) => {
          if (open.delete(field)) give(field, variable + luaKey(remote[index]?.name ?? "", "."));
        });
      }
      for (const field of open) give(field, sample(field));
    } else {
      const isListable = access.may(resource, "read");
      if (isListable) fetch("record", resource);
      for (const field of resource.key)
        if (field !== resource.tenant) give(field, isListable ? `record${luaKey(field.name, ".")}` : sample(field));
      const links = [...resource.relations.values()].flatMap((relation) => relation.local);
      const changed = writable.find((field) => field.column.type === "text" && !links.includes(field)) ?? writable[0];
      if (changed)
        give(
          changed,
          links.includes(changed) && isListable ? `record${luaKey(changed.name, ".")} or null` : sample(changed),
        );
    }
    if (wrapped.length) entries.push(`input = { ${wrapped.join(", ")} }`);
    const input = `{ ${entries.join(", ")} }`;
    const last = isBatch ? `${call(resource, `${action}_many`)}({ ${input} })` : `${call(resource, action)}(${input})`;
    return [...lines, `return ${last}`].join("\n");
  }
}
