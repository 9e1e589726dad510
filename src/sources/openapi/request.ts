// Builds the URL, headers and body of an operation's request.

import { asRecord, type Fields, isRecord, ownValue, stringifyJson } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import type { Shape } from "../../catalog/shape.js";
import { isHeaderValue } from "../credentials.js";
import { encodeBody, formPairs, isForm, refuse } from "./body.js";
import type { HttpRequest } from "./exchange.js";
import type { Operation, Parameter } from "./operations.js";
import { expand, joinPairs, type Pair, pairs, percentEncode, scalarText } from "./styles.js";

/** The values that Tidelock adds to a request. They override whatever a script gives. */
export interface HostValues {
  headers: Record<string, string>;
  query: [name: string, value: string][];
}

const queryText = (query: HostValues["query"]) =>
  joinPairs(query.map(([name, value]) => [percentEncode(name), percentEncode(value)]));

/** The rest of the query string keeps its exact encoding, since the server may have signed it. */
export function withoutHostQuery(href: string, query: HostValues["query"]): string {
  const url = new URL(href);
  const isHosts = (pair: string) => query.some(([name]) => new URLSearchParams(pair).has(name));
  url.search = url.search
    .slice(1)
    .split("&")
    .filter((pair) => !isHosts(pair))
    .join("&");
  return url.href;
}

/** Pairs whose value does not change keep their exact encoding. */
export function withQueryValues(href: string, replace: (value: string) => string): string {
  const url = new URL(href);
  const replaced = (pair: string) => {
    const [value = ""] = new URLSearchParams(pair).values();
    return replace(value) === value ? pair : `${pair.split("=")[0]}=${percentEncode(replace(value))}`;
  };
  url.search = url.search.slice(1).split("&").map(replaced).join("&");
  return url.href;
}

export function withHostQuery(href: string, query: HostValues["query"]): string {
  const url = new URL(withoutHostQuery(href, query));
  url.search = [url.search.slice(1), queryText(query)].filter(Boolean).join("&");
  return url.href;
}

function fillPath({ path, parameters }: Operation, valueFor: (parameter: Parameter) => unknown): string {
  const fillSegment = (segment: string) => {
    let key: string | undefined;
    const filled = segment.replace(/\{([^}]+)\}/g, (whole, name: string) => {
      const parameter = parameters.find((each) => each.place === "path" && each.name === name);
      if (!parameter) return whole;
      key = parameter.key;
      const value = valueFor(parameter) ?? "";
      const plain = expand(name, value, { style: "simple", explode: false });
      if (/^\.{0,2}$/.test(plain)) throw refuse(key, 'is part of the path, so it cannot be empty, "." or "..".');
      return expand(name, value, parameter);
    });
    if (key && /^\.{1,2}$/.test(filled)) throw refuse(key, "would change the path.");
    return filled;
  };
  return path.replace(/#.*/, "").replace(/^\/?/, "/").split("/").map(fillSegment).join("/");
}

/** An object's keys become names of their own, so they must not be another parameter's. */
function assertOwnNames({ name: own, key }: Parameter, names: string[], taken: string[]): void {
  const stolen = names.find((name) => name !== own && taken.includes(name.toLowerCase().replace(/\[.*/s, "")));
  if (stolen !== undefined) throw refuse(key, `cannot have the key ${quote(stolen)}.`);
}

function ownPairs(parameter: Parameter, value: unknown, taken: string[]): Pair[] {
  if (isRecord(value) && parameter.style !== "deepObject" && parameter.explode)
    assertOwnNames(parameter, Object.keys(value), taken);
  return pairs(parameter.name, value, parameter);
}

/** A parameter that is the whole query string. */
function wholeQuery(parameter: Parameter, value: unknown, taken: string[]): string {
  const { content } = parameter;
  const fields = content && isForm(content.mediaType) ? asRecord(value) : undefined;
  if (!content || !fields) return percentEncode(scalarText(value));
  assertOwnNames(parameter, Object.keys(fields), taken);
  return joinPairs(formPairs(fields, content));
}

/** `values` are by each parameter's key, and `body`. */
export function buildRequest(
  baseUrl: string,
  operation: Operation,
  values: Fields,
  bodyShape: Shape,
  { headers: hostHeaders, query: hostQuery }: HostValues,
): HttpRequest {
  const valueFor = ({ key, content }: Parameter) => {
    const value = ownValue(values, key) ?? undefined;
    return /json/.test(content?.mediaType ?? "") && value !== undefined ? stringifyJson(value) : value;
  };
  const base = new URL(baseUrl);
  const headers = new Headers({ accept: operation.reply ? `${operation.reply.mediaType}, */*;q=0.1` : "*/*" });
  const hostCookies = new Headers(hostHeaders).get("cookie");
  const hostNames = [
    ...hostQuery.map(([name]) => name),
    ...(hostCookies ?? "").split(";").map((each) => each.split("=")[0]?.trim() ?? ""),
  ];
  const taken = [...operation.parameters.map((each) => each.name), ...hostNames].map((name) => name.toLowerCase());
  const found: Record<"query" | "cookie", Pair[]> = { query: [], cookie: [] };
  let whole = "";
  for (const parameter of operation.parameters) {
    const { place, name, key } = parameter;
    const value = valueFor(parameter);
    if (value === undefined || place === "path") continue;
    if (place === "header") {
      const text = expand(name, value, parameter, (part) => part);
      if (!isHeaderValue(text))
        throw refuse(key, "goes in a header, so it cannot hold line breaks or letters beyond Latin-1.");
      headers.set(name, text);
    } else if (place === "querystring") whole = wholeQuery(parameter, value, taken);
    else found[place] = found[place].concat(ownPairs(parameter, value, taken));
  }
  const body =
    operation.body && values.body !== undefined ? encodeBody(values.body, operation.body, bodyShape) : undefined;
  if (body) headers.set("content-type", body.type);
  for (const [name, value] of Object.entries(hostHeaders)) headers.set(name, value);
  if (found.cookie.length)
    headers.set("cookie", [hostCookies, joinPairs(found.cookie, "; ")].filter(Boolean).join("; "));
  const [path, ownQuery] = fillPath(operation, valueFor).split("?");
  const query = [queryText(hostQuery), ownQuery, joinPairs(found.query), whole].filter(Boolean).join("&");
  const url = `${base.origin}${base.pathname.replace(/\/$/, "")}${path}${query && `?${query}`}`;
  return { method: operation.method, url, headers, body: body?.bytes };
}
