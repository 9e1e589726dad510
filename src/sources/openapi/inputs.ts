// The input of one operation: its shape for the page, and its validation.

import { type Problem, rejectProblems } from "../../base/errors.js";
import { asRecord, type Fields, isRecord, ownValue, setOwn } from "../../base/json.js";
import { once } from "../../base/memo.js";
import { formerSnakeCase, snakeCase } from "../../base/names.js";
import { conform } from "../../catalog/conform.js";
import {
  ANY,
  alternativesOf,
  asUpload,
  isFile,
  type Shape,
  type ShapeField,
  type ShapeReader,
} from "../../catalog/shape.js";
import { isForm } from "./body.js";
import type { OpenApiSourceConfig } from "./config.js";
import { fieldsNamed, withoutFixed } from "./fixed.js";
import { isJsonLines, type Operation, type Parameter } from "./operations.js";

/** What the operations of one source share. */
export interface Inputs {
  config: OpenApiSourceConfig;
  shapes: ShapeReader;
  /** The names in the query string that the host sets. */
  hostQuery: string[];
}

const FILE: Shape = { type: "string", format: "binary" };
/** Some specs list the token as an input, though the API takes it in a header as well. */
const TOKEN = /^(access_)?token$/;

/** An input that is unknown or missing has no place in a request, whatever the API would accept. */
const isAboutParameter = ({ code, fields: [field] }: Problem) =>
  field === undefined || (code !== "invalid_input" && !/[.[]/.test(field));

const hasName = (names: string[], name: string) => names.some((each) => each.toLowerCase() === name.toLowerCase());

function bodyShapeOf({ body }: Operation, shapes: ShapeReader): Shape {
  const shape = shapes.read(body?.schema);
  if (!body || isForm(body.mediaType) || body.mediaType.includes("*")) return shape;
  if (isJsonLines(body.mediaType)) {
    const list: Shape =
      shape.type === "array" ? shape : { type: "array", items: shape.type === "string" ? ANY : shape };
    return { type: "union", options: [list, ...(shape.type === "object" ? [shape] : []), { type: "string" }] };
  }
  // Tidelock writes no XML, so the script gives such a body as text.
  const isStructured = shape.type === "object" || shape.type === "array" || shape.type === "union";
  return /json/.test(body.mediaType) || !isStructured ? shape : { ...FILE, description: `As ${body.mediaType}.` };
}

/** On the wire every parameter is text, so `7` and `"7"` are the same request. */
function loosen(value: unknown, shape: Shape): unknown {
  if (shape.type === "array" && value !== null && !isRecord(value))
    return [value].flat().map((item) => (shape.items?.type === "array" ? item : loosen(item, shape.items ?? ANY)));
  if (shape.type === "string" && typeof value !== "object") return String(value);
  const isNumeric = shape.type === "integer" || shape.type === "number";
  return isNumeric && typeof value === "string" && /^-?(0|[1-9]\d*)$/.test(value) ? BigInt(value) : value;
}

/** Fills in the required inputs that have a default in the spec. */
function withDefaults(values: unknown, { fields = [] }: Shape): unknown {
  if (!isRecord(values)) return values;
  const lacking = fields.filter(
    ({ name, required, shape }) => required && ownValue(values, name) === undefined && !shape.keywords?.readOnly,
  );
  const defaults = lacking
    .map(({ name, shape }) => [name, shape.keywords?.default])
    .filter(([, value]) => value !== undefined);
  return { ...Object.fromEntries(structuredClone(defaults)), ...values };
}

/** What a script may give one operation. */
export class OperationInput {
  readonly bodyShape: Shape;
  /** False leaves the values to the API. */
  validates = true;

  constructor(
    private readonly api: Inputs,
    readonly operation: Operation,
    bodyShape?: Shape,
  ) {
    this.bodyShape = bodyShape ?? bodyShapeOf(operation, api.shapes);
  }

  /** The input as multipart, if the operation offers that beside JSON and this body holds a file. */
  forFilesIn(given: unknown): OperationInput {
    const { upload, body } = this.operation;
    const values = upload && body && asRecord(asRecord(given)?.body);
    if (!upload || !body || !values) return this;
    const shape = this.api.shapes.read(upload.schema);
    const kindsOf = (field: ShapeField) => alternativesOf(field.shape).flatMap((each) => each.items ?? each);
    // Some specs type a file as the URL that it is read back as.
    const holdsFile = (field: ShapeField) => {
      const [value] = [ownValue(values, field.name) ?? []].flat();
      const isText = kindsOf(field).every(({ type }) => type === "string");
      return value !== undefined && (kindsOf(field).some(isFile) || (isText && isRecord(value) && !!asUpload(value)));
    };
    const files = shape.fields?.filter(holdsFile) ?? [];
    if (files.length === 0) return this;
    const asFile = (field: ShapeField): ShapeField => ({
      ...field,
      shape: field.shape.items ? { type: "array", items: FILE } : FILE,
    });
    const fields = shape.fields?.map((field) =>
      files.includes(field) && !kindsOf(field).some(isFile) ? asFile(field) : field,
    );
    const operation = { ...this.operation, body: { ...upload, required: body.required } };
    const input = Object.assign(new OperationInput(this.api, operation, { ...shape, fields }), {
      validates: this.validates,
    });
    return input.takesFixed === this.takesFixed ? input : this;
  }

  /** Whether every fixed input can be set on this operation. If not, nothing would restrict the caller. */
  get takesFixed(): boolean {
    return Object.keys(this.api.config.fixed ?? {}).every(
      (name) => this.parametersNamed(name).length > 0 || fieldsNamed(this.bodyShape, name).length > 0,
    );
  }

  parametersNamed(name: string): Parameter[] {
    return this.operation.parameters.filter((parameter) => snakeCase(parameter.name) === snakeCase(name));
  }

  readonly shape = once((): Shape => {
    const { shapes, config } = this.api;
    const isSignedIn = !!config.oauth || hasName(Object.keys(config.headers ?? {}), "authorization");
    const isRequired = (name: string, required: boolean | undefined) => required && !(isSignedIn && TOKEN.test(name));
    const fields = this.open().map(
      ({ key, place, required, description, schema }): ShapeField => ({
        name: key,
        required: place === "path" || isRequired(key, required),
        description,
        shape: shapes.read(schema),
      }),
    );
    const { body } = this.operation;
    if (!body) return { type: "object", fields };
    const whole = withoutFixed(this.bodyShape, Object.keys(config.fixed ?? {}));
    const hasToken = whole.fields?.some(({ name, required }) => required && !isRequired(name, required));
    const shape = hasToken
      ? {
          ...whole,
          fields: whole.fields?.map((field) => ({ ...field, required: isRequired(field.name, field.required) })),
        }
      : whole;
    const required = body.required && (!hasToken || shape.fields?.some((field) => field.required));
    return { type: "object", fields: [...fields, { name: "body", required, shape }] };
  });

  /** The values by each parameter's key, and `body`. */
  check(given: unknown): Fields {
    const problems: Problem[] = [];
    const values = withDefaults(conform(this.respell(given ?? {}), this.shape(), problems), this.shape()) as Fields;
    rejectProblems(this.validates ? problems : problems.filter(isAboutParameter));
    return values.body === undefined ? values : { ...values, body: withDefaults(values.body, this.bodyShape) };
  }

  private readonly open = once(() => {
    const { config, hostQuery } = this.api;
    const hidden = Object.keys(config.fixed ?? {}).flatMap((name) => this.parametersNamed(name));
    const isHosts = ({ place, name }: Parameter) =>
      (place === "header" && hasName(Object.keys(config.headers ?? {}), name)) ||
      (place === "query" && hasName(hostQuery, name));
    return this.operation.parameters.filter((parameter) => !hidden.includes(parameter) && !isHosts(parameter));
  });

  /** A parameter is also accepted under its original name and in snake_case, and as a number or as digits. */
  respell(given: unknown): unknown {
    if (!isRecord(given)) return given;
    const parameters = this.open();
    const values: Fields = {};
    for (const [name, value] of Object.entries(given)) {
      const free = name === "body" ? [] : parameters.filter(({ key }) => ownValue(given, key) === undefined);
      const parameter =
        parameters.find(({ key }) => key === name) ??
        free.find((each) => each.name === name || (each.key === each.alias && snakeCase(each.name) === name)) ??
        free.find((each) => each.alias === name || snakeCase(each.key) === name || formerSnakeCase(each.key) === name);
      // A request has no way to say null, so it counts as left out.
      if (parameter && value === null) continue;
      setOwn(values, parameter?.key ?? name, parameter ? loosen(value, this.api.shapes.read(parameter.schema)) : value);
    }
    return values;
  }
}
