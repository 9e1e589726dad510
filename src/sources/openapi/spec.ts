// Reads an OpenAPI or Swagger document from a file or a URL.

import { resolve } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { parseDocument } from "../../base/document.js";
import { ConfigError } from "../../base/errors.js";
import { fetchWithProxy, readCapped } from "../../base/fetch.js";
import { type Fields, isRecord } from "../../base/json.js";
import { decodeText, readTextFile } from "../../base/text-file.js";
import { bundle, dereference } from "./bundle.js";
import { exchange, type HttpRequest } from "./exchange.js";
import { plainNames } from "./names.js";
import { upgradeSwagger } from "./swagger.js";

const MAX_SPEC_BYTES = 64 * 2 ** 20;
const FETCH_MS = 30_000;
const FETCHED = "The OpenAPI document";

export const isUrl = (location: string): boolean => /^https?:\/\//i.test(location);

/** Returns a request with the source's credentials, if they may be sent to that URL. */
export type Signer = (url: URL) => Promise<HttpRequest | undefined>;

export interface Spec {
  /** OpenAPI 3, with all references inlined. */
  document: Fields;
  /** See `plainNames`. */
  plainNames: Map<string, string>;
  faults: string[];
}

async function download(url: URL, stop: AbortSignal, sign: Signer | undefined): Promise<string> {
  const signal = AbortSignal.any([stop, AbortSignal.timeout(FETCH_MS)]);
  let response = await fetchWithProxy(url, { signal });
  const signed =
    response.ok && !/html/.test(response.headers.get("content-type") ?? "") ? undefined : await sign?.(url);
  if (signed) {
    await response.body?.cancel();
    response = await exchange(signed, { signal, isRead: true });
  }
  if (!response.ok) throw new ConfigError(`${FETCHED}'s URL answered ${response.status}.`);
  const text = decodeText(await readCapped(response, MAX_SPEC_BYTES), FETCHED);
  if (/^\s*</.test(text))
    throw new ConfigError(
      `${FETCHED}'s URL ${response.redirected ? "redirects to" : "gives"} a web page, such as a login page. Give the URL of the JSON or YAML itself, or save it to a file.`,
    );
  return text;
}

export async function loadSpec(location: string, signal: AbortSignal, sign?: Signer): Promise<Spec> {
  const root = isUrl(location) ? new URL(location) : pathToFileURL(resolve(location));
  const read = async (url: URL) => {
    // A document from the network must not make Tidelock read a file, or ask another host.
    if (url.protocol !== root.protocol || url.host !== root.host)
      throw new ConfigError(
        "a spec may refer only to other files, or to URLs on its own origin. Keep a copy beside it",
      );
    const file = url.protocol === "file:" ? fileURLToPath(url) : undefined;
    return parseDocument(file ? readTextFile(file) : await download(url, signal, sign), file ?? FETCHED, true);
  };
  const document = await read(root);
  const version = isRecord(document) ? String(document.openapi ?? document.swagger) : "";
  if (!isRecord(document) || !/^[23](\.|$)/.test(version)) {
    throw new ConfigError(
      `${isUrl(location) ? FETCHED : location} is not OpenAPI 2.0, 3.0, 3.1 or 3.2: it has no such \`openapi\` or \`swagger\` version at its top.`,
    );
  }
  const names = plainNames(document);
  const faults = await bundle(document, root, read);
  return { document: version.startsWith("3") ? document : await upgradeSwagger(document), plainNames: names, faults };
}

/** The URLs in a list of servers, with their variables at their defaults. They may be relative. */
export function serverUrls(document: Fields, servers: unknown): string[] {
  return (Array.isArray(servers) ? servers : []).map((entry) => {
    const server = dereference(document, entry);
    const variables = dereference(document, server.variables);
    return String(server.url ?? "/").replace(/\{([^}]+)\}/g, (_, name: string) =>
      String(dereference(document, variables[name]).default ?? ""),
    );
  });
}

export function serverUrl(document: Fields, location: string): string | undefined {
  const [url = "/"] = serverUrls(document, document.servers);
  const base = isUrl(location) ? location : undefined;
  return URL.canParse(url, base) ? new URL(url, base).href : undefined;
}

export const securitySchemes = (document: Fields): Fields[] =>
  Object.values(dereference(document, dereference(document, document.components).securitySchemes)).map((scheme) =>
    dereference(document, scheme),
  );
