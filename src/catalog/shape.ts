// Reads JSON Schema into `Shape`, the one description of a value that pages, search and input checks share.

import { asBytes, type Fields, isRecord } from "../base/json.js";
import { memo, once } from "../base/memo.js";

export interface ShapeField {
  name: string;
  shape: Shape;
  required?: boolean;
  description?: string;
}

/** What a value looks like, in the one form that pages, search and input checks share. Shapes may be cyclic. */
export interface Shape {
  type: "string" | "integer" | "number" | "boolean" | "array" | "object" | "union" | "any";
  /** The name of its page, if it has one. */
  name?: string;
  description?: string;
  format?: string;
  values?: readonly unknown[];
  nullable?: boolean;
  /** JSON Schema keywords such as `default`, `minimum` and `example`. */
  keywords?: Fields;
  items?: Shape;
  fields?: readonly ShapeField[];
  /** The shape of keys beyond `fields`, where there may be any. */
  rest?: Shape;
  options?: readonly Shape[];
  /** Related records, on a SQL record. `by` names the linking fields, where the relationship's own name does not. */
  relations?: readonly { name: string; target: string; many: boolean; by?: string }[];
}

export const ANY: Shape = { type: "any" };

export const isFile = ({ format, keywords = {} }: Shape): boolean =>
  format === "binary" || (keywords.contentMediaType !== undefined && keywords.contentEncoding === undefined);

export interface Upload {
  bytes: Buffer;
  filename?: string;
  type?: string;
}

/** A file as a script gives it: its content alone, or `{ content, filename, type }`. */
export function asUpload(value: unknown): Upload | undefined {
  const { content, filename, type, ...others } =
    isRecord(value) && "content" in value ? value : ({ content: value } as Fields);
  const bytes = asBytes(content);
  const isText = (each: unknown): each is string | undefined => each === undefined || typeof each === "string";
  return bytes && isText(filename) && isText(type) && Object.keys(others).length === 0
    ? { bytes, filename, type }
    : undefined;
}

const TYPES = ["string", "integer", "number", "boolean", "array", "object"] as const;
const recordsIn = (value: unknown) => (Array.isArray(value) ? value.filter(isRecord) : []);
const textOf = (value: unknown) => (typeof value === "string" ? value : undefined);

/** Resolves a `#/…` JSON pointer. Returns undefined if it is dangling or points outside the document. */
export function followPointer(document: unknown, pointer: string): unknown {
  if (!pointer.startsWith("#")) return undefined;
  let node = document;
  for (const part of pointer.split("/").slice(1)) {
    const decoded = /%[0-9a-f]{2}/i.test(part) ? new URLSearchParams(`k=${part}`).get("k") : part;
    const key = (decoded ?? part).replaceAll("~1", "/").replaceAll("~0", "~");
    node = typeof node === "object" && node && Object.hasOwn(node, key) ? (node as Fields)[key] : undefined;
  }
  return node;
}

/** Reads the JSON Schemas of one document as shapes. Nested schemas are read lazily. */
export class ShapeReader {
  private readonly shapes = new WeakMap<Fields, Shape>();

  /** `pageName` names the page of the schema that a `$ref` points at. */
  constructor(
    private readonly document: unknown,
    private readonly pageName: (pointer: string) => string | undefined = () => undefined,
  ) {}

  read(schema: unknown): Shape {
    let name: string | undefined;
    let target = schema;
    const passed = new Set<unknown>();
    while (isRecord(target) && !passed.has(target)) {
      passed.add(target);
      // A wrapper that adds `readOnly` must not share the shape of the schema that it wraps.
      if (target.readOnly === true && (target.$ref || target.allOf)) return this.wrapping(target);
      const wrapped = recordsIn(target.allOf);
      if (typeof target.$ref === "string" && !target.properties) {
        name = this.pageName(target.$ref) ?? name;
        target = followPointer(this.document, target.$ref);
      } else if (wrapped.length === 1 && !target.properties && !target.required) target = wrapped[0];
    }
    if (!isRecord(target)) return ANY;
    const shape = this.shapes.get(target) ?? this.build(target);
    this.shapes.set(target, shape);
    shape.name ??= name;
    return shape;
  }

  private wrapping(schema: Fields): Shape {
    return memo(this.shapes, schema, () => {
      const inner = this.read({ ...schema, readOnly: undefined });
      return Object.create(inner, {
        keywords: { value: { ...inner.keywords, readOnly: true }, enumerable: true },
      }) as Shape;
    });
  }

  /** The schema and every schema that it includes through `allOf` and `$ref`. */
  private partsOf(schema: Fields): Fields[] {
    const parts = new Set([schema]);
    for (const part of parts) {
      const referred = typeof part.$ref === "string" ? followPointer(this.document, part.$ref) : undefined;
      for (const included of recordsIn([referred, part.allOf].flat())) parts.add(included);
    }
    return [...parts].reverse();
  }

  private build(schema: Fields): Shape {
    const parts = this.partsOf(schema);
    const keywords: Fields = parts.length === 1 ? schema : Object.fromEntries(parts.flatMap(Object.entries));
    const declared = [keywords.type].flat();
    const types = TYPES.filter((type) => declared.includes(type));
    const variants = recordsIn(keywords.oneOf ?? keywords.anyOf);
    const values =
      keywords.const !== undefined ? [keywords.const] : Array.isArray(keywords.enum) ? keywords.enum : undefined;
    const implied = keywords.properties
      ? "object"
      : keywords.items
        ? "array"
        : TYPES.find((t) => t === typeof values?.[0]);
    const fields = once(() => this.fieldsOf(parts));
    const options = once((): Shape[] =>
      variants.length
        ? variants.filter((variant) => variant.type !== "null").map((variant) => this.read(variant))
        : types.map((type) => this.read({ ...keywords, type, allOf: undefined, $ref: undefined })),
    );
    const isUnion = (variants.length > 0 && !keywords.properties) || types.length > 1;
    const type = isUnion ? "union" : (types[0] ?? implied ?? "any");
    const read = (inner: unknown) => this.read(inner);
    return {
      type,
      description: textOf(keywords.description) ?? textOf(keywords.title),
      format: declared.includes("file") ? "binary" : textOf(keywords.format),
      values: values?.filter((value) => value !== null),
      nullable:
        keywords.nullable === true || declared.includes("null") || variants.some((each) => each.type === "null"),
      keywords,
      get items() {
        return type === "array" ? read(keywords.items) : undefined;
      },
      get fields() {
        return type === "object" ? fields() : undefined;
      },
      get options() {
        return isUnion || variants.length ? options() : undefined;
      },
      get rest() {
        const extra = keywords.additionalProperties;
        if (type !== "object" || (extra === false && !keywords.patternProperties)) return undefined;
        // A discriminator's subtypes add fields that the base does not list.
        return extra || schema.discriminator || keywords.patternProperties || variants.length || !fields().length
          ? read(extra)
          : undefined;
      },
    };
  }

  private fieldsOf(parts: Fields[]): ShapeField[] {
    const required = new Set(parts.flatMap((part) => (Array.isArray(part.required) ? part.required : [])));
    const properties = new Map<string, unknown>();
    for (const [name, schema] of parts.flatMap((part) =>
      isRecord(part.properties) ? Object.entries(part.properties) : [],
    )) {
      const earlier = properties.get(name);
      properties.set(
        name,
        earlier && isRecord(schema) ? { allOf: [schema, earlier], description: schema.description } : schema,
      );
    }
    const read = (schema: unknown) => this.read(schema);
    return [...properties].map(([name, schema]) => ({
      name,
      required: required.has(name),
      description: isRecord(schema) ? textOf(schema.description) : undefined,
      get shape() {
        return read(schema);
      },
    }));
  }
}

/** The shapes one level inside a shape. */
export function innerShapes(shape: Shape): Shape[] {
  const inner = [shape.items, shape.rest, ...(shape.options ?? []), ...(shape.fields ?? []).map((each) => each.shape)];
  return inner.filter((each) => each !== undefined);
}

/** The shapes that a value may take: a union's options, however nested, or else the shape itself. */
export function alternativesOf(shape: Shape): Shape[] {
  const all = new Set([shape]);
  for (const each of all) if (each.type === "union") for (const option of each.options ?? []) all.add(option);
  return [...all].filter((each) => each.type !== "union");
}
