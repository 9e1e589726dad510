// Describes a script's records as a resource, so that `query` validates its input with the parser of `read`.

import { CallError } from "../../base/errors.js";
import { asRecord } from "../../base/json.js";
import { compareText } from "../../base/names.js";
import { quote } from "../../base/suggest.js";
import type { FilterNames } from "../../sql/rules/filter.js";
import { type Field, looseField, type Relation, type Resource } from "../../sql/schema/model.js";
import { FieldMap, Naming } from "../../sql/schema/naming.js";
import type { Column, ValueType } from "../../sql/schema/tables.js";

/** What `query.lua` saw in one place of the rows. `date` and `numeral` are kinds of text. */
export interface Seen {
  number?: true;
  boolean?: true;
  text?: true;
  date?: true;
  numeral?: true;
  /** Empty text, which says nothing of what other rows hold. */
  blank?: true;
  null?: true;
  /** A table that it did not look into, or a function. */
  other?: true;
  fields?: Record<string, Seen>;
  items?: Seen;
}

export const holdsText = (seen: Seen): boolean => !!(seen.text || seen.date || seen.numeral || seen.blank);
const holdsScalars = (seen: Seen) => holdsText(seen) || !!(seen.number || seen.boolean || seen.other);

function typeOf(seen: Seen): ValueType | undefined {
  if (seen.fields || seen.other || (seen.items && holdsScalars(seen))) return { type: "json" };
  if (seen.items) return { type: "array", element: { type: "any" } };
  if (holdsText(seen) || seen.number === seen.boolean) return undefined;
  return { type: seen.number ? "decimal" : "boolean" };
}

const resourceAt = (path: string): Resource => ({
  name: path,
  path,
  exposed: true,
  table: {
    ...{ name: path, sqlName: path, isView: true, hasTriggers: false, constraints: new Map() },
    ...{ columns: [], key: [], uniques: [], identity: [], foreignKeys: [], warnings: [] },
  },
  fields: new FieldMap(new Naming<Column>([], ({ name }) => name), []),
  computed: new Map(),
  key: [],
  relations: new Map(),
  presets: new Map(),
  rules: {},
  approve: new Map(),
  warnings: [],
});

const NO_KEY = { columns: [], table: "", references: [], onDelete: "refuse", onUpdate: "refuse" } as const;

export class RowSchema implements FilterNames {
  readonly root: Resource;
  /** The parser copies fields, so those are found by their alias. */
  private readonly seenAt = new Map<string | Relation, Seen>();
  private readonly empty = new Set<Resource>();

  /** Unless `isComplete`, only some of the rows were looked at. */
  constructor(
    rows: Seen,
    private readonly isComplete: boolean,
  ) {
    if (holdsScalars(rows) || rows.null || Object.keys(rows.items ?? {}).length)
      throw new CallError(
        "invalid_input",
        "query takes a list of records, or a map of them, and some of these values are not records. If the list is inside a reply, give that part, as in query(reply.items, { ... }).",
      );
    this.root = this.describe("the rows", rows);
  }

  fields = (resource: Resource) => resource.fields;
  relations = (resource: Resource) => resource.relations;

  isEmpty(resource: Resource): boolean {
    const isEmpty = this.empty.has(resource);
    if (isEmpty && !this.isComplete) throw new CallError("invalid_input", "Other rows may have such records.");
    return isEmpty;
  }

  seen(entry: Field | Relation): Seen {
    const seen = this.seenAt.get("alias" in entry ? entry.alias : entry) ?? {};
    if (!this.isComplete && Object.keys(seen).every((kind) => kind === "null" || kind === "blank"))
      throw new CallError("invalid_input", "Only other rows can tell what this field holds.");
    return seen;
  }

  private describe(path: string, { fields, items }: Seen): Resource {
    const resource = resourceAt(path);
    // An empty table is a list, unless it stands among records.
    if (!fields && !items) this.empty.add(resource);
    for (const [name, given] of Object.entries(fields ?? {}).sort(([a], [b]) => compareText(a, b))) {
      const seen: Seen = asRecord(given) ?? {};
      const records = this.recordsIn(seen);
      const entry: Field | Relation = records
        ? {
            name,
            target: this.describe(quote(name), records),
            many: records !== seen,
            local: [],
            remote: [],
            foreignKey: { ...NO_KEY, columns: [], references: [] },
          }
        : { ...looseField(name, typeOf(seen)), alias: `.${this.seenAt.size}` };
      this.seenAt.set("alias" in entry ? entry.alias : entry, seen);
      if ("target" in entry) resource.relations.set(name, entry);
      else resource.fields.set(name, entry);
    }
    return resource;
  }

  /** What was seen of the related records, if this place holds a record or a list of them. */
  private recordsIn(seen: Seen): Seen | undefined {
    const items: Seen = asRecord(seen.items) ?? {};
    if (holdsScalars(seen)) return undefined;
    if (seen.fields) return Object.keys(items).length ? undefined : seen;
    return seen.items && !holdsScalars(items) && !items.null ? items : undefined;
  }
}
