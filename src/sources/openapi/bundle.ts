// Takes the files that a spec refers to into it, so that every `$ref` becomes a pointer inside one document.

import { messageOf } from "../../base/errors.js";
import { type Fields, isRecord } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import { followPointer } from "../../catalog/shape.js";

const FILES = "x-tidelock-files";
const MOST_FILES = 5000;
/** These hold data, in which a `$ref` is only a key. Under one of the maps, they are a user's names. */
const DATA = /^(example|examples|enum|const|x-.*)$/;
const MAPS = ["properties", "schemas", "definitions", "$defs", "parameters", "headers"];

type Referrer = Fields & { $ref: string };

function referrersIn(root: unknown): Referrer[] {
  const found: Referrer[] = [];
  const pending = new Map<unknown, string>([[root, ""]]);
  for (const [node, holder] of pending) {
    if (isRecord(node) && typeof node.$ref === "string") found.push(node as Referrer);
    for (const [key, value] of Object.entries(node ?? {})) {
      const isData = DATA.test(key) && !MAPS.includes(holder);
      if (typeof value === "object" && value && !isData && !pending.has(value)) pending.set(value, key);
    }
  }
  return found;
}

/** Gives what could not be followed. `read` rejects for a place that may not be read. */
export async function bundle(document: Fields, location: URL, read: (url: URL) => Promise<unknown>): Promise<string[]> {
  const files: unknown[] = [];
  const prefixes = new Map<string, string | Error>([[location.href, "#"]]);
  const faults = new Map<string, string>();
  const pending = [{ root: document as unknown, base: location, prefix: "#" }];
  const written = new Map<Referrer, string>();
  const prefixOf = async (url: URL): Promise<string | Error> => {
    if (files.length >= MOST_FILES) return new Error(`a spec has at most ${MOST_FILES} files`);
    const root = await read(url);
    const prefix = `#/${FILES}/${files.push(root) - 1}`;
    pending.push({ root, base: url, prefix });
    return prefix;
  };
  for (const { root, base, prefix: own } of pending) {
    for (const referrer of referrersIn(root)) {
      const [file = "", pointer = ""] = referrer.$ref.split("#");
      const url = file && URL.canParse(file, base.href) ? new URL(file, base) : undefined;
      if (url && !prefixes.has(url.href))
        prefixes.set(url.href, await prefixOf(url).catch((error: unknown) => new Error(messageOf(error))));
      const prefix = url ? prefixes.get(url.href) : own;
      if (typeof prefix !== "string") faults.set(file, prefix?.message ?? "");
      else {
        written.set(referrer, referrer.$ref);
        referrer.$ref = prefix + pointer;
      }
    }
  }
  if (files.length) document[FILES] = files;
  for (const [{ $ref }, original] of written)
    if (!/^#(\/|$)/.test($ref) || followPointer(document, $ref) === undefined)
      faults.set(original, "there is nothing at that place");
  return [...faults].map(
    ([reference, why]) =>
      `the reference ${quote(reference)} cannot be followed, so what it describes is missing: ${why.replace(/\.$/, "")}.`,
  );
}

/** The object itself, or the one that its `$ref` leads to. */
export function dereference(document: Fields, node: unknown): Fields {
  let target = node;
  for (let hops = 0; isRecord(target) && typeof target.$ref === "string" && hops < 20; hops++)
    target = followPointer(document, target.$ref);
  return isRecord(target) ? target : {};
}
