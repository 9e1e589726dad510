import { ConfigError } from "../../base/errors.js";
import { type Fields, isRecord } from "../../base/json.js";
import { decodeText, parseDocument, readTextFile } from "../../base/text-file.js";
import { followPointer } from "../../catalog/shape.js";
import { readCapped } from "./http.js";

const MOST_SPEC_BYTES = 64 * 2 ** 20;
const FETCH_MS = 30_000;

export const isUrl = (location: string): boolean => /^https?:\/\//i.test(location);

async function download(url: string, signal: AbortSignal): Promise<string> {
  const response = await fetch(url, { signal: AbortSignal.any([signal, AbortSignal.timeout(FETCH_MS)]) });
  if (!response.ok) throw new ConfigError(`The OpenAPI document's URL answered ${response.status}.`);
  return decodeText(await readCapped(response, MOST_SPEC_BYTES), "The OpenAPI document");
}

export const TAB_DELIMITED = "x-tidelock-tab-delimited";

/** OpenAPI 3 has no style for Swagger's `tsv`, so the upgrade would lose it. */
function markTabDelimited(document: Fields): void {
  const valuesOf = (node: unknown) => (typeof node === "object" && node ? Object.values(node) : []);
  const holders = valuesOf(document.paths).flatMap((item) => [item, ...valuesOf(item)]);
  for (const parameter of [document, ...holders].filter(isRecord).flatMap((holder) => valuesOf(holder.parameters))) {
    if (isRecord(parameter) && parameter.collectionFormat === "tsv") parameter[TAB_DELIMITED] = true;
  }
}

/** An OpenAPI 3 document. Swagger 2.0 is upgraded, and no `$ref` is resolved until something needs it. */
export async function loadSpec(location: string, signal: AbortSignal): Promise<Fields> {
  const name = isUrl(location) ? "The OpenAPI document" : location;
  const document = await parseDocument(
    isUrl(location) ? await download(location, signal) : readTextFile(location),
    name,
    true,
  );
  const version = isRecord(document) ? String(document.openapi ?? document.swagger) : "";
  if (!isRecord(document) || !/^[23](\.|$)/.test(version)) {
    throw new ConfigError(
      `${name} is not OpenAPI 2.0, 3.0 or 3.1: it has no such \`openapi\` or \`swagger\` version at its top.`,
    );
  }
  if (version.startsWith("3")) return document;
  markTabDelimited(document);
  const { upgradeFromTwoToThree } = await import("@scalar/openapi-upgrader/2.0-to-3.0");
  return upgradeFromTwoToThree({ ...document, swagger: "2.0" });
}

/** The object itself, or the one that its `$ref` leads to. */
export function dereference(document: Fields, node: unknown): Fields {
  let target = node;
  for (let hops = 0; isRecord(target) && typeof target.$ref === "string" && hops < 20; hops++)
    target = followPointer(document, target.$ref);
  return isRecord(target) ? target : {};
}

export function serverUrl(document: Fields, location: string): string | undefined {
  const server = dereference(document, Array.isArray(document.servers) ? document.servers[0] : undefined);
  const variables = dereference(document, server.variables);
  const url = String(server.url ?? "/").replace(/\{([^}]+)\}/g, (_, name: string) =>
    String(dereference(document, variables[name]).default ?? ""),
  );
  const base = isUrl(location) ? location : undefined;
  return URL.canParse(url, base) ? new URL(url, base).href : undefined;
}
