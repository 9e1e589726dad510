import { type Fields, isRecord } from "../../base/json.js";
import { distinctNames, isLuaName, snakeCase, unusedName, words } from "../../base/names.js";
import { dereference, TAB_DELIMITED } from "./spec.js";

export interface Parameter {
  /** As the API spells it. */
  name: string;
  /** As a script spells it. */
  key: string;
  place: "path" | "query" | "header" | "cookie";
  required: boolean;
  description?: string;
  schema: unknown;
  style: string;
  explode: boolean;
  allowReserved: boolean;
  asJson: boolean;
}

export interface Content {
  mediaType: string;
  schema: unknown;
  encoding: Fields;
}

export interface Operation {
  /** `tag.operation`, without the source. */
  name: string;
  id?: string;
  method: string;
  path: string;
  description: string;
  parameters: Parameter[];
  body?: Content & { required: boolean };
  reply?: Content;
}

const METHODS = ["get", "head", "post", "put", "patch", "delete", "options"];
const PLACES = ["path", "query", "header", "cookie"] as const;
const PREFERRED_MEDIA = [
  /^application\/json/,
  /json/,
  /x-www-form-urlencoded/,
  /^multipart\/form-data/,
  /\*\/\*/,
  /^text\//,
  /./,
];
// The transport's own, or the host's. OpenAPI says to ignore the first three as parameters.
const RESERVED_HEADERS =
  /^(accept|content-type|authorization|host|content-length|transfer-encoding|connection|cookie|upgrade|expect|keep-alive)$/i;

const textOf = (value: unknown) => (typeof value === "string" && value.trim() ? value.trim() : undefined);

function contentOf(document: Fields, holder: Fields): Content | undefined {
  const content = dereference(document, holder.content);
  const mediaType = PREFERRED_MEDIA.map((sign) => Object.keys(content).find((type) => sign.test(type))).find(Boolean);
  if (!mediaType) return undefined;
  const { schema, encoding } = dereference(document, content[mediaType]);
  return { mediaType, schema, encoding: dereference(document, encoding) };
}

function parametersOf(document: Fields, path: string, lists: unknown[]): Parameter[] {
  // Path variables come first, so that one which the spec forgot to declare is still there.
  const variables = [...path.matchAll(/\{([^}]+)\}/g)].map(([, name]): Fields => ({ name, in: "path" }));
  const declared = [...variables, ...lists.flat().map((each) => dereference(document, each))];
  const keys = new Set(["body"]);
  return [...new Map(declared.map((each) => [`${each.in} ${each.name}`, each])).values()].flatMap((each) => {
    const [place, name] = [PLACES.find((known) => known === each.in), String(each.name)];
    if (
      !place ||
      (place === "header" && RESERVED_HEADERS.test(name)) ||
      (place === "path" && !path.includes(`{${name}}`))
    )
      return [];
    const plain = isLuaName(name) ? name : snakeCase(name);
    const key = unusedName(keys.has(plain) ? `${plain}_${place}` : plain, keys);
    keys.add(key);
    const content = contentOf(document, each);
    const style = textOf(each.style) ?? (place === "query" || place === "cookie" ? "form" : "simple");
    return {
      name,
      key,
      place,
      required: place === "path" || each.required === true,
      description: textOf(each.description),
      schema: each.schema ?? content?.schema,
      style,
      explode: typeof each.explode === "boolean" ? each.explode : style === "form",
      ...(each[TAB_DELIMITED] === true && { style: "tabDelimited", explode: false }),
      allowReserved: each.allowReserved === true,
      asJson: /json/.test(content?.mediaType ?? ""),
    };
  });
}

function nameOf(method: string, path: string, operation: Fields): string {
  const segments = path.split("/").filter(Boolean);
  const plain = segments.filter((segment) => !/^v?\d+([._]\d+)*((alpha|beta)\d*)?$/i.test(segment));
  const tag = textOf([operation.tags].flat()[0]) ?? plain.find((segment) => !segment.startsWith("{")) ?? "root";
  const fallback = `${method} ${plain.map((segment) => segment.replace("{", "by {")).join(" ")}`;
  const [tagWords, idWords] = [words(tag), words(textOf(operation.operationId) ?? fallback)];
  const repeatsTag = idWords.length > tagWords.length && tagWords.every((word, index) => idWords[index] === word);
  return `${snakeCase(tag)}.${snakeCase(idWords.slice(repeatsTag ? tagWords.length : 0).join("_"))}`;
}

export function operationsOf(document: Fields): Operation[] {
  const operations: Operation[] = [];
  for (const [path, entry] of Object.entries(dereference(document, document.paths))) {
    const item = dereference(document, entry);
    for (const method of path.startsWith("x-") ? [] : METHODS) {
      const operation = item[method];
      if (!isRecord(operation)) continue;
      const request = dereference(document, operation.requestBody);
      const body = method === "get" || method === "head" ? undefined : contentOf(document, request);
      const responses = dereference(document, operation.responses);
      const successes = Object.keys(responses).filter((status) => status.startsWith("2"));
      const replies = (successes.length ? successes : ["default"]).map((status) =>
        contentOf(document, dereference(document, responses[status])),
      );
      const texts = new Set([
        textOf(operation.summary),
        textOf(operation.description),
        operation.deprecated ? "Deprecated." : undefined,
      ]);
      operations.push({
        name: nameOf(method, path, operation),
        id: textOf(operation.operationId),
        method: method.toUpperCase(),
        path,
        description: [...texts].filter(Boolean).join("\n\n"),
        parameters: parametersOf(document, path, [item.parameters, operation.parameters]),
        body: body && { ...body, required: request.required === true },
        reply: replies.find(Boolean),
      });
    }
  }
  const names = distinctNames(
    operations,
    ({ path, method }) => `${path} ${method}`,
    ({ name }) => name,
  );
  return operations.map((operation) => ({ ...operation, name: names.get(operation) ?? operation.name }));
}
