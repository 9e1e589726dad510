// Loads an API's document, and builds its callables.

import { ConfigError } from "../../base/errors.js";
import type { Fields } from "../../base/json.js";
import { formatList } from "../../base/suggest.js";
import { referencesIn } from "../../catalog/caller.js";
import { ShapeReader } from "../../catalog/shape.js";
import { Credentials, SecretPolicy, sentAs } from "../credentials.js";
import type { Tokens } from "../oauth/tokens.js";
import { Pager } from "../paging/pager.js";
import { needsApproval, type Policy } from "../policy.js";
import { type Api, hostValuesFor, OperationCallable } from "./callable.js";
import type { OpenApiSourceConfig } from "./config.js";
import { shortNamesOf } from "./names.js";
import { operationsOf } from "./operations.js";
import { withHostQuery } from "./request.js";
import { baseOf } from "./servers.js";
import { loadSpec, type Signer, securitySchemes, serverUrl, serverUrls } from "./spec.js";

export interface LoadedApi {
  document: Fields;
  baseUrl: string;
  callables: Map<string, OperationCallable>;
  warnings: string[];
  notes(): string[];
}

/** Adds the credentials that are the same for every caller, to fetch a spec on the API's own origin. */
const signer =
  (source: string, config: OpenApiSourceConfig, tokens: Tokens | undefined): Signer =>
  async (url) => {
    // Without `baseUrl` the document decides where the credentials are sent, so it is trusted with them anyway.
    const { baseUrl = url.origin } = config;
    if (url.origin !== new URL(baseUrl).origin) return undefined;
    const shared = (templates: Record<string, string> = {}) =>
      Object.fromEntries(Object.entries(templates).filter(([, text]) => !referencesIn(text).length));
    const given = { config: { ...config, headers: shared(config.headers), query: shared(config.query) } };
    const host = hostValuesFor(given, baseUrl, new Credentials(new SecretPolicy(source, undefined), {}));
    const headers = new Headers(host.headers);
    if (tokens?.isShared) headers.set("authorization", `Bearer ${await tokens.get({})}`);
    return [...headers].length || host.query.length
      ? { method: "GET", url: withHostQuery(url.href, host.query), headers }
      : undefined;
  };

export async function loadApi(
  source: string,
  config: OpenApiSourceConfig,
  policy: Policy,
  tokens: Tokens | undefined,
  signal: AbortSignal,
): Promise<LoadedApi> {
  const spec = await loadSpec(config.openapi, signal, signer(source, config, tokens));
  const { document } = spec;
  const baseUrl = config.baseUrl ?? serverUrl(document, config.openapi);
  if (!baseUrl)
    throw new ConfigError(`sources.${source}: the document names no server. Set \`baseUrl\` (or --base-url).`);
  const pageName = (pointer: string) =>
    /^#\/(?:components\/schemas|definitions)\/([^/]+)$/
      .exec(pointer)?.[1]
      ?.replace(/^/, `${source}.`)
      .replace(/%20|[ ,]/g, "_");
  const schemes = securitySchemes(document);
  const keyNames = schemes.flatMap(({ type, name }) => (type === "apiKey" && typeof name === "string" ? [name] : []));
  const secretPolicy = new SecretPolicy(source, config.secrets, keyNames);
  const api: Api = {
    source,
    config,
    secretPolicy,
    tokens,
    hostQuery: Object.keys(config.query ?? {}),
    shapes: new ShapeReader(document, pageName),
  };
  const { operations, gaps } = operationsOf(spec);
  const shortNames = shortNamesOf(operations);
  const settingsText = JSON.stringify(config);
  const entries = operations.map((operation) => {
    const base = baseOf(operation, baseUrl, serverUrls(document, document.servers), config);
    const callable = new OperationCallable(api, operation, base);
    const own = [operation.name, ...(operation.alias ? [operation.alias] : [])];
    const short = shortNames.get(operation);
    const names = [
      ...own.flatMap((name) => [name, `${source}.${name}`, name.replace(/^.*\./, "")]),
      ...(operation.id ? [operation.id] : []),
      // Only where a setting spells it out, so that no glob gains an operation.
      ...[short, `${source}.${short}`, short?.replace(/^.*\./, "")].filter(
        (name): name is string => !!name && settingsText.includes(JSON.stringify(name)),
      ),
    ];
    callable.kind = policy.kindOf({ names, kind: callable.kind });
    return { callable, names, own, short, base, kind: callable.kind };
  });
  if (entries.length === 0)
    throw new ConfigError(
      [`sources.${source}: the document has no operations under \`paths\`.`, ...spec.faults].join("\n"),
    );
  const inBase = Object.fromEntries(new URL(baseUrl).searchParams);
  const sent = [
    ...sentAs("header", { ...config.headers, ...config.query }),
    ...sentAs("input", { ...inBase, ...config.fixed }),
  ];
  const faults = [...policy.unmatchedPatterns(entries), ...secretPolicy.faults(sent, !!tokens)];
  if (config.fixed && !entries.some(({ callable }) => callable.input.takesFixed))
    faults.push(
      `sources.${source}.fixed: no operation takes ${Object.keys(config.fixed).join(" and ")}. A key for every request goes in \`headers\` or \`query\`.`,
    );
  const callables = new Map<string, OperationCallable>();
  const foreign = new Map<string, string[]>();
  for (const entry of entries) {
    const { callable, own, short, base } = entry;
    callable.rule = (callable.input.takesFixed || policy.isIncluded(entry)) && policy.ruleFor(entry);
    callable.input.validates = policy.validates(entry);
    callable.needsApproval = needsApproval(config.approve, entry);
    callable.paging = policy.pagingFor(
      entry,
      (declared) => Pager.missingInput(declared, callable.input.shape()),
      faults,
    );
    if (own[1]) Object.assign(callable, { formerPath: `${source}.${own[1]}` });
    for (const name of callable.rule ? [...own, ...(short ? [short] : [])] : [])
      callables.set(`${source}.${name}`, callable);
    if (base.foreign && callable.rule)
      foreign.set(base.foreign, [...(foreign.get(base.foreign) ?? []), callable.operation.name]);
  }
  if (faults.length) throw new ConfigError(faults.join("\n"));
  const warnings = [
    ...spec.faults,
    ...gaps,
    ...[...foreign].map(
      ([origin, names]) =>
        `${formatList(names)} cannot be called until \`origins\` lists ${origin}, which would then get the credentials too.`,
    ),
    ...(schemes.some(({ type }) => type === "mutualTLS")
      ? ["its spec asks for a client certificate, which Tidelock does not send."]
      : []),
  ];
  const notes = () => {
    const unwalked = [...new Set(callables.values())].filter(
      (each) => ["get", "list"].includes(each.kind) && each.pager().lacksWay,
    );
    const lacksSignIn = schemes.length > 0 && sent.length === 0 && !tokens;
    return [
      ...secretPolicy.notes(sent, !!tokens),
      ...(lacksSignIn ? ["Its spec names a way to sign in, and none of `headers`, `query` and `oauth` is set."] : []),
      ...(unwalked.length
        ? [
            `each() fails on these unless their replies link on, or \`paging\` says how: ${formatList(unwalked.map(({ operation }) => operation.name))}.`,
          ]
        : []),
    ];
  };
  return { document, baseUrl, callables, warnings: warnings.map((warning) => `${source}: ${warning}`), notes };
}
