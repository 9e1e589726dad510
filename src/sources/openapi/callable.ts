import { CallError, type Problem, rejectProblems } from "../../base/errors.js";
import { asRecord, type Fields, isRecord, own, put } from "../../base/json.js";
import { once } from "../../base/memo.js";
import { snakeCase } from "../../base/names.js";
import { quote } from "../../base/suggest.js";
import type { Callable, CallableDoc, CallContext, Kind, Page } from "../../catalog/callable.js";
import { type Caller, fillTemplate, isReference, resolveValue } from "../../catalog/caller.js";
import { conform } from "../../catalog/conform.js";
import { allows, type Rule } from "../../catalog/rules.js";
import { ANY, type Shape, type ShapeField, type ShapeReader } from "../../catalog/shape.js";
import { Credentials, lacksCredentials } from "../credentials.js";
import type { OpenApiSourceConfig } from "./config.js";
import { fieldsNamed, withFixed, withoutFixed } from "./fixed.js";
import { ELSEWHERE, type HttpRequest, send } from "./http.js";
import type { Operation, Parameter } from "./operations.js";
import { buildRequest } from "./request.js";

/** What the operations of one source share. */
export interface Api {
  source: string;
  baseUrl: string;
  config: OpenApiSourceConfig;
  shapes: ShapeReader;
}

interface Prepared {
  request: HttpRequest;
  credentials: Credentials;
}

const KINDS: Record<string, Kind> = {
  GET: "get",
  HEAD: "get",
  POST: "create",
  PUT: "update",
  PATCH: "update",
  DELETE: "delete",
};

export class OperationCallable implements Callable<Prepared> {
  readonly path: string;
  readonly kind: Kind;
  rule: Rule = false;
  needsApproval = false;
  private readonly bodyShape: Shape;

  constructor(
    private readonly api: Api,
    readonly operation: Operation,
  ) {
    this.path = `${api.source}.${operation.name}`;
    this.bodyShape = api.shapes.read(operation.body?.schema);
    const isList = operation.method === "GET" && api.shapes.read(operation.reply?.schema).type === "array";
    this.kind = isList ? "list" : (KINDS[operation.method] ?? "call");
  }

  /** Whether the host can set every fixed input here. Elsewhere nothing would confine the caller. */
  get takesFixedInputs(): boolean {
    return Object.keys(this.api.config.fixed ?? {}).every(
      (name) => this.parametersNamed(name).length > 0 || fieldsNamed(this.bodyShape, name).length > 0,
    );
  }

  allows = (caller: Caller) => allows(this.rule, caller);

  describe = once((): CallableDoc => {
    const { description, reply, method } = this.operation;
    const output = reply && method !== "HEAD" ? this.api.shapes.read(reply.schema) : undefined;
    const isData = /json|\*/.test(reply?.mediaType ?? "");
    return {
      description: description || `${this.operation.name.replace(/[._]/g, " ")}.`,
      input: this.input(),
      output: isData ? output : output && { type: "string" },
      returns: !output
        ? "Gives `true` when the reply is empty."
        : this.kind === "list"
          ? "If the list comes in pages, `each` walks them all."
          : undefined,
    };
  });

  parse(given: unknown, caller: Caller): Prepared {
    const { source, config, baseUrl } = this.api;
    const problems: Problem[] = [];
    const values = conform(this.respell(given ?? {}), this.input(), problems) as Fields;
    rejectProblems(problems);
    const credentials = new Credentials(source, config.headers, caller);
    const spread = Object.keys(this.operation.body?.encoding ?? {});
    for (const [name, template] of Object.entries(config.fixed ?? {})) {
      const value =
        typeof template !== "string" || isReference(template)
          ? resolveValue(template, caller)
          : fillTemplate(template, caller);
      if (value === undefined || typeof value === "object" || /^\.{0,2}$/.test(String(value)))
        throw lacksCredentials(source);
      credentials.hide(name, String(value));
      for (const { key } of this.parametersNamed(name)) put(values, key, value);
      const body = withFixed(values.body, this.bodyShape, { name, value, spread });
      if (body !== undefined) values.body = body;
    }
    return { credentials, request: buildRequest(baseUrl, this.operation, values, this.bodyShape, credentials.values) };
  }

  async run(prepared: Prepared, context: CallContext): Promise<unknown> {
    return (await this.send(prepared, context)).data;
  }

  async page({ request, credentials }: Prepared, position: unknown, context: CallContext): Promise<Page> {
    if (position === ELSEWHERE) {
      const message = `The next page of ${quote(this.path)} is on another origin, which is not followed. Ask for each page yourself.`;
      throw new CallError("upstream_error", message);
    }
    const visited = Array.isArray(position) ? (position as string[]) : [request.url];
    const { data, next } = await this.send(
      { credentials, request: { ...request, url: visited.at(-1) ?? request.url } },
      context,
    );
    const lists =
      data === true ? [[]] : Array.isArray(data) ? [data] : Object.values(asRecord(data) ?? {}).filter(Array.isArray);
    if (lists.length !== 1)
      throw new CallError("invalid_input", `${quote(this.path)} does not return one list. Call it without each().`);
    if (next === ELSEWHERE) return { items: lists[0] ?? [], next };
    // A server that links in a circle would never end.
    return { items: lists[0] ?? [], next: next && !visited.includes(next) ? [...visited.slice(-50), next] : undefined };
  }

  private send({ request, credentials }: Prepared, { signal, limits }: CallContext) {
    return send(request, { call: this.path, credentials, signal, mostBytes: limits.replyBytes });
  }

  private parametersNamed(name: string): Parameter[] {
    return this.operation.parameters.filter((parameter) => snakeCase(parameter.name) === snakeCase(name));
  }

  private readonly openParameters = once(() => {
    const { fixed = {}, headers = {} } = this.api.config;
    const hidden = Object.keys(fixed).flatMap((name) => this.parametersNamed(name));
    const isHostHeader = ({ place, name }: Parameter) =>
      place === "header" && Object.keys(headers).some((each) => each.toLowerCase() === name.toLowerCase());
    return this.operation.parameters.filter((parameter) => !hidden.includes(parameter) && !isHostHeader(parameter));
  });

  private readonly input = once((): Shape => {
    const { shapes, config } = this.api;
    const fields = this.openParameters().map(
      ({ key, required, description, schema }): ShapeField => ({
        name: key,
        required,
        description,
        shape: shapes.read(schema),
      }),
    );
    const shape = withoutFixed(this.bodyShape, Object.keys(config.fixed ?? {}));
    const { body } = this.operation;
    return { type: "object", fields: body ? [...fields, { name: "body", required: body.required, shape }] : fields };
  });

  /** A parameter also answers to its original spelling and to snake_case, and takes a number or digits alike. */
  private respell(given: unknown): unknown {
    if (!isRecord(given)) return given;
    const parameters = this.openParameters();
    const values: Fields = {};
    for (const [name, value] of Object.entries(given)) {
      const parameter =
        parameters.find(({ key }) => key === name) ??
        (name === "body"
          ? undefined
          : parameters.find(
              (each) => (each.name === name || snakeCase(each.name) === name) && own(given, each.key) === undefined,
            ));
      // A request has no way to say null, so it counts as left out.
      if (parameter && value === null) continue;
      put(values, parameter?.key ?? name, parameter ? loosen(value, this.api.shapes.read(parameter.schema)) : value);
    }
    return values;
  }
}

/** On the wire every parameter is text, so `7` and `"7"` are the same request. */
function loosen(value: unknown, shape: Shape): unknown {
  if (shape.type === "array" && value !== null && !isRecord(value))
    return [value].flat().map((item) => (shape.items?.type === "array" ? item : loosen(item, shape.items ?? ANY)));
  if (shape.type === "string" && typeof value !== "object") return String(value);
  const isNumeric = shape.type === "integer" || shape.type === "number";
  return isNumeric && typeof value === "string" && /^-?(0|[1-9]\d*)$/.test(value) ? BigInt(value) : value;
}
