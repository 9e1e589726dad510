// Turns one operation of an API into a callable.

import { CallError } from "../../base/errors.js";
import { type Fields, setOwn } from "../../base/json.js";
import { once } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import type { Callable, CallableDoc, CallContext, Kind, Page } from "../../catalog/callable.js";
import { type Caller, fillTemplate, isReference, resolveValue } from "../../catalog/caller.js";
import { luaLiteral, luaPath, sampleOf } from "../../catalog/examples.js";
import { allows, type Rule } from "../../catalog/rules.js";
import { alternativesOf, innerShapes, type Shape, type ShapeField, isFile as takesFile } from "../../catalog/shape.js";
import { Credentials, lacksCredentials, type SecretPolicy } from "../credentials.js";
import type { Tokens } from "../oauth/tokens.js";
import type { Declared } from "../paging/config.js";
import { Pager } from "../paging/pager.js";
import type { HttpRequest } from "./exchange.js";
import { sameOrigin } from "./exchange.js";
import { withFixed } from "./fixed.js";
import { send } from "./http.js";
import { type Inputs, OperationInput } from "./inputs.js";
import type { Operation } from "./operations.js";
import { contentOf, dataOf, type HttpReply, isFile } from "./reply.js";
import { buildRequest, type HostValues, withHostQuery, withoutHostQuery, withQueryValues } from "./request.js";

/** What the operations of one source share. */
export interface Api extends Inputs {
  source: string;
  secretPolicy: SecretPolicy;
  tokens?: Tokens;
}

interface Prepared {
  values: Fields;
  host: HostValues;
  request: HttpRequest;
  credentials: Credentials;
}

const KINDS: Record<string, Kind> = {
  GET: "get",
  HEAD: "get",
  QUERY: "get",
  POST: "create",
  PUT: "update",
  PATCH: "update",
  DELETE: "delete",
};

/** The headers and query string that Tidelock adds for a caller, including those in the base URL. */
export function hostValuesFor({ config }: Pick<Api, "config">, baseUrl: string, credentials: Credentials): HostValues {
  const inBase = [...new URL(baseUrl).searchParams];
  for (const [name, value] of inBase) credentials.hide({ name, as: "input" }, value);
  return {
    headers: credentials.fill(config.headers),
    query: [
      ...inBase.filter(([name]) => !Object.hasOwn(config.query ?? {}, name)),
      ...Object.entries(credentials.fill(config.query, () => true)),
    ],
  };
}

function tipsFor(body: Shape): string[] {
  const shapes = new Set([body]);
  for (const shape of shapes) if (shapes.size < 200) for (const inner of innerShapes(shape)) shapes.add(inner);
  return [
    ...([...shapes].some(takesFile) ? ["A file is text, or `{ content, filename, type }`."] : []),
    ...([...shapes].some(({ type }) => type === "any")
      ? ['Where any value may stand, `{}` is sent as a list: write `json.decode("{}")` for an empty object.']
      : []),
  ];
}

export class OperationCallable implements Callable<Prepared> {
  readonly path: string;
  readonly input: OperationInput;
  kind: Kind;
  rule: Rule = false;
  needsApproval = false;
  paging: Declared | false | undefined;

  constructor(
    private readonly api: Api,
    readonly operation: Operation,
    private readonly base: { baseUrl: string; foreign?: string },
  ) {
    this.path = `${api.source}.${operation.name}`;
    this.input = new OperationInput(api, operation);
    const kind = KINDS[operation.method] ?? "call";
    this.kind = kind === "get" && operation.method !== "HEAD" && this.output?.type === "array" ? "list" : kind;
  }

  allows = (caller: Caller) => allows(this.rule, caller);

  readonly pager = once(() => new Pager(this.path, this.input.shape(), this.output, this.paging));

  describe = once((): CallableDoc => {
    const { description, reply, name, body } = this.operation;
    const { output } = this;
    const isData = /json|\*/.test(reply?.mediaType ?? "");
    return {
      description: description || `${name.replace(/[._]/g, " ")}.`,
      input: this.input.shape(),
      example: this.example,
      tips: once(() => (body ? tipsFor(this.input.bodyShape) : [])),
      isPaged: this.isRead && this.pager().isPaged,
      output: isData ? output : output && { type: "string" },
      returns: [
        !output && !this.isRead && "Gives `true` when the reply is empty.",
        this.isRead && this.pager().description,
      ]
        .filter(Boolean)
        .join(" "),
    };
  });

  walkInput = (given: unknown) => this.pager().firstInput(this.input.respell(given ?? {}));

  prepare = async (caller: Caller) => this.api.tokens?.get(caller);

  assertUsable = (caller: Caller) => void this.signedFor(caller);

  /** The credentials and fixed values for this caller's requests. */
  private signedFor(caller: Caller) {
    const { source, config, secretPolicy, tokens } = this.api;
    const { baseUrl, foreign } = this.base;
    if (foreign)
      throw new CallError(
        "forbidden",
        `${quote(this.path)} is served from another origin, which the operator has not allowed under \`origins\`.`,
      );
    const credentials = new Credentials(secretPolicy, caller);
    const host = hostValuesFor(this.api, baseUrl, credentials);
    tokens?.keyFor(caller);
    const fixed = Object.entries(config.fixed ?? {}).map(([name, template]) => {
      const value =
        typeof template !== "string" || isReference(template)
          ? resolveValue(template, caller)
          : fillTemplate(template, caller);
      if (value === undefined || typeof value === "object" || /^\.{0,2}$/.test(String(value)))
        throw lacksCredentials(source);
      credentials.hide({ name, as: "input" }, String(value));
      return { name, value };
    });
    return { credentials, host, fixed };
  }

  parse(given: unknown, caller: Caller): Prepared {
    const input = this.input.forFilesIn(given);
    const values = input.check(given);
    const { credentials, host, fixed } = this.signedFor(caller);
    const spread = Object.keys(input.operation.body?.encoding ?? {});
    for (const { name, value } of fixed) {
      for (const { key } of this.input.parametersNamed(name)) setOwn(values, key, value);
      const body = withFixed(values.body, input.bodyShape, { name, value, spread });
      if (body !== undefined) values.body = body;
    }
    return { values, host, credentials, request: this.requestFor(values, host, input) };
  }

  async run({ request, credentials }: Prepared, context: CallContext): Promise<unknown> {
    const reply = await this.send(request, credentials, context);
    const data = this.dataIn(reply, credentials);
    return data === undefined ? this.emptyResult(reply) : credentials.fromData(data);
  }

  async raw({ request, credentials }: Prepared, context: CallContext): Promise<unknown> {
    const reply = await this.send(request, credentials, context);
    // A cookie would be a credential of its own.
    const headers = Object.fromEntries([...reply.headers].filter(([name]) => name !== "set-cookie"));
    return credentials.fromData({ status: reply.status, headers, body: contentOf(reply) });
  }

  page({ values, host, credentials }: Prepared, position: unknown, context: CallContext): Promise<Page> {
    let from = "";
    // A next link may repeat Tidelock's secrets, which must not be stored with the iteration's position.
    const secretInputs = this.operation.parameters.filter(
      ({ key, name, place }) => place === "query" && Object.hasOwn(values, key) && this.isFixedSecret(name),
    );
    const query: HostValues["query"] = [
      ...host.query,
      ...secretInputs.map(({ key, name }): [string, string] => [name, String(values[key])]),
    ];
    const fetch = async (asked: Fields, url?: string) => {
      const request = this.requestFor(asked, host);
      const reply = await this.send(
        url ? { ...request, url: withHostQuery(withQueryValues(url, credentials.fromPlaceholder), query) } : request,
        credentials,
        context,
      );
      from = reply.url;
      return { data: this.dataIn(reply, credentials), headers: reply.headers, status: reply.status };
    };
    const follow = (url: string) => {
      const target = sameOrigin(url, from);
      // A token that the link repeats is sent in its header anyway.
      const echoes = [...new URL(target ?? from).searchParams].filter(([, value]) => credentials.isToken(value));
      return target && withQueryValues(withoutHostQuery(target, [...query, ...echoes]), credentials.toPlaceholder);
    };
    return this.pager().page({ values, fetch, follow, redact: credentials.fromData }, position);
  }

  private get output(): Shape | undefined {
    const { reply, method } = this.operation;
    return reply && method !== "HEAD" ? this.api.shapes.read(reply.schema) : undefined;
  }

  private get isRead(): boolean {
    return this.kind === "get" || this.kind === "list";
  }

  private isFixedSecret(name: string): boolean {
    const { config, secretPolicy } = this.api;
    return Object.keys(config.fixed ?? {}).some(
      (each) =>
        secretPolicy.isSecret({ name: each, as: "input" }) &&
        this.input.parametersNamed(each).some((parameter) => parameter.name === name),
    );
  }

  private requestFor(values: Fields, host: HostValues, { operation, bodyShape } = this.input): HttpRequest {
    return buildRequest(this.base.baseUrl, operation, values, bodyShape, host);
  }

  /** An optional body is shown if it has required fields, since an API then tends to refuse a request without it. */
  private get example(): string | undefined {
    const shape = this.input.shape();
    const isNeeded = ({ name, required, shape: inner }: ShapeField) =>
      name === "body" && !required && alternativesOf(inner)[0]?.fields?.some((field) => field.required);
    if (!shape.fields?.some(isNeeded)) return undefined;
    const fields = shape.fields.map((field) => (isNeeded(field) ? { ...field, required: true } : field));
    return `return ${luaPath(this.path)}(${luaLiteral(sampleOf({ ...shape, fields }))})`;
  }

  private dataIn(reply: HttpReply, credentials: Credentials): unknown {
    const isText = this.output?.type === "string";
    return dataOf(reply, this.operation, { call: this.path, credentials, isRead: this.isRead, isText });
  }

  /** A status such as 204, and any answer to HEAD, says "yes". A 200 with no body has no value, or is an empty file. */
  private emptyResult(reply: HttpReply): unknown {
    if (!this.isRead || reply.status !== 200 || this.operation.method === "HEAD") return true;
    return this.output?.type === "string" || isFile(reply, this.operation) ? "" : undefined;
  }

  private async send(
    request: HttpRequest,
    credentials: Credentials,
    context: CallContext,
    wasRenewed = false,
  ): Promise<HttpReply> {
    const { caller, signal, limits } = context;
    const { tokens } = this.api;
    const settings = { call: this.path, credentials, signal, maxBytes: limits.replyBytes, isRead: this.isRead };
    if (!tokens) return send(request, settings);
    const token = await tokens.get(caller);
    credentials.hideToken(token);
    request.headers.set("authorization", `Bearer ${token}`);
    return send(request, settings).catch(async (error: unknown) => {
      if (!(error instanceof CallError) || error.details.status !== 401) throw error;
      await tokens.forget(caller, token, wasRenewed);
      if (!this.isRead || wasRenewed) throw error;
      return this.send(request, credentials, context, true);
    });
  }
}
