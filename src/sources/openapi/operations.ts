// Reads the operations out of an OpenAPI document.

import { type Fields, isRecord } from "../../base/json.js";
import { unusedName } from "../../base/names.js";
import { dereference } from "./bundle.js";
import { CLASSIC_METHODS, keysOf, nameOf, routeOf, textOf } from "./names.js";
import { type Spec, serverUrls } from "./spec.js";
import { TAB_DELIMITED } from "./swagger.js";

const PARAMETER_LOCATIONS = ["path", "query", "querystring", "header", "cookie"] as const;

export interface Parameter {
  /** The name that the API uses. */
  name: string;
  /** The name that a script uses, and an alias. */
  key: string;
  alias: string;
  place: (typeof PARAMETER_LOCATIONS)[number];
  required: boolean;
  description?: string;
  schema: unknown;
  style: string;
  explode: boolean;
  allowReserved: boolean;
  content?: Content;
}

export interface Content {
  mediaType: string;
  schema: unknown;
  encoding: Fields;
}

export interface Operation {
  /** `tag.operation`, without the source. */
  name: string;
  alias?: string;
  id?: string;
  method: string;
  path: string;
  /** Its own servers, if it overrides the document's. */
  servers: string[];
  description: string;
  parameters: Parameter[];
  body?: Content & { required: boolean };
  /** The same body as multipart, where it is offered so as well. */
  upload?: Content;
  reply?: Content;
  /** The media types that each declared status comes in. */
  mediaTypes: Map<string, string[]>;
}

const PREFERRED_MEDIA = [
  /^application\/json/,
  /json/,
  /x-www-form-urlencoded/,
  /^multipart\/form-data/,
  /\*\/\*/,
  /^text\//,
  /./,
];
// Headers that the transport or Tidelock sets. OpenAPI says to ignore the first three as parameters.
const RESERVED_HEADERS =
  /^(accept|content-type|authorization|host|content-length|transfer-encoding|connection|cookie|upgrade|expect|keep-alive)$/i;
/** `fetch` cannot send these, and the first would echo the credentials. */
const UNSENT_METHODS = /^(TRACE|TRACK|CONNECT)$|[^A-Z-]/;

/** JSON values, one to a line. */
export const isJsonLines = (mediaType: string): boolean => /ndjson|jsonl|json-?lines|json-seq/i.test(mediaType);

function contentOf(document: Fields, holder: Fields, preferred = PREFERRED_MEDIA): Content | undefined {
  const content = dereference(document, holder.content);
  const mediaType = preferred.map((sign) => Object.keys(content).find((type) => sign.test(type))).find(Boolean);
  if (!mediaType) return undefined;
  const { schema, itemSchema, encoding } = dereference(document, content[mediaType]);
  return {
    mediaType,
    schema: schema ?? (itemSchema && { type: "array", items: itemSchema }),
    encoding: dereference(document, encoding),
  };
}

function parametersOf(document: Fields, path: string, lists: unknown[]): Parameter[] {
  // Path variables come first, so that one which the spec forgot to declare is still there.
  const variables = [...path.matchAll(/\{([^}]+)\}/g)].map(([, name]): Fields => ({ name, in: "path" }));
  const declared = [...variables, ...lists.flat().map((each) => dereference(document, each))];
  const usable = [...new Map(declared.map((each) => [`${each.in} ${each.name}`, each])).values()].flatMap((fields) => {
    const [place, name] = [PARAMETER_LOCATIONS.find((known) => known === fields.in), String(fields.name)];
    const isIgnored =
      (place === "header" && RESERVED_HEADERS.test(name)) || (place === "path" && !path.includes(`{${name}}`));
    return place && !isIgnored ? { place, name, fields } : [];
  });
  const keys = keysOf(usable);
  return usable.map(({ place, name, fields }, index) => {
    const content = contentOf(document, fields);
    const written = textOf(fields.style) ?? (place === "query" || place === "cookie" ? "form" : "simple");
    const style = written === "cookie" ? "form" : written;
    return {
      name,
      ...(keys[index] ?? { key: name, alias: name }),
      place,
      required: place === "path" || fields.required === true,
      description: textOf(fields.description),
      schema: fields.schema ?? content?.schema,
      style,
      explode: typeof fields.explode === "boolean" ? fields.explode : style === "form",
      ...(fields[TAB_DELIMITED] === true && { style: "tabDelimited", explode: false }),
      allowReserved: fields.allowReserved === true,
      content,
    };
  });
}

function operationOf(document: Fields, path: string, item: Fields, method: string, operation: Fields): Operation {
  const request = dereference(document, operation.requestBody);
  const body = method === "GET" || method === "HEAD" ? undefined : contentOf(document, request);
  const responses = Object.entries(dereference(document, operation.responses)).map(
    ([status, response]) => [status.toUpperCase(), dereference(document, response)] as const,
  );
  const successes = responses.filter(([status]) => status.startsWith("2"));
  const replies = successes.length ? successes : responses.filter(([status]) => status === "DEFAULT");
  const texts = new Set([
    textOf(operation.summary),
    textOf(operation.description),
    operation.deprecated ? "Deprecated." : undefined,
  ]);
  return {
    name: nameOf(method.toLowerCase(), path, operation),
    id: textOf(operation.operationId),
    method,
    path,
    servers: serverUrls(document, operation.servers ?? item.servers),
    description: [...texts].filter(Boolean).join("\n\n"),
    parameters: parametersOf(document, path, [item.parameters, operation.parameters]),
    body: body && { ...body, required: request.required === true },
    upload: body?.mediaType.startsWith("multipart/")
      ? undefined
      : body && contentOf(document, request, [/^multipart\/form-data/]),
    reply: replies.map(([, response]) => contentOf(document, response)).find(Boolean),
    mediaTypes: new Map(replies.map(([status, { content }]) => [status, Object.keys(dereference(document, content))])),
  };
}

/** `gaps` says what the spec has that is not served. */
export function operationsOf({ document, plainNames }: Spec): { operations: Operation[]; gaps: string[] } {
  const [operations, gaps]: [Operation[], string[]] = [[], []];
  const taken = new Set(plainNames.values());
  for (const [path, entry] of Object.entries(dereference(document, document.paths)).filter(
    ([key]) => !key.startsWith("x-"),
  )) {
    const item = dereference(document, entry);
    const listed = [...CLASSIC_METHODS, "query", "trace"].map((method) => [method, item[method]] as const);
    for (const [written, given] of [...listed, ...Object.entries(dereference(document, item.additionalOperations))]) {
      if (!isRecord(given)) continue;
      const [method, fields] = [written.toUpperCase(), dereference(document, given)];
      if (UNSENT_METHODS.test(method)) {
        gaps.push(`${method} ${path} is not served: Tidelock does not send that method.`);
        continue;
      }
      const operation = operationOf(document, path, item, method, fields);
      if (fields.requestBody && !operation.body && contentOf(document, dereference(document, fields.requestBody)))
        gaps.push(`${method} ${path} is served without its body, which that method cannot carry.`);
      const plain = plainNames.get(routeOf(method, path));
      const name = plain && taken.has(operation.name) ? plain : unusedName(operation.name, taken);
      taken.add(name);
      operations.push({ ...operation, name, alias: plain === name ? undefined : plain });
    }
  }
  return { operations, gaps };
}
