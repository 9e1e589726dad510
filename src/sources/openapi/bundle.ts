// Inlines the files that a spec refers to, so that every `$ref` becomes a pointer inside one document.

import { messageOf } from "../../base/errors.js";
import { type Fields, isRecord } from "../../base/json.js";
import { memo } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import { followPointer } from "../../catalog/shape.js";

const FILES = "x-tidelock-files";
const MAX_FILES = 5000;
/**
 * These keys hold data, in which `$ref` is an ordinary key. Directly under one of `MAPS` they are user-chosen names.
 */
const DATA = /^(example|examples|enum|const|x-.*)$/;
const MAPS = ["properties", "schemas", "definitions", "$defs", "parameters", "headers"];

type Referrer = Fields & { $ref: string };

/** Groups the objects that have a `$ref` by its text, since a large spec repeats each many times. */
function referrersIn(root: unknown): Map<string, Referrer[]> {
  const found = new Map<string, Referrer[]>();
  // YAML's aliases can make one object stand in several places, or inside itself.
  const pending = new Map<Fields, boolean>(typeof root === "object" && root ? [[root as Fields, false]] : []);
  for (const [node, holdsNames] of pending) {
    if (typeof node.$ref === "string") memo(found, node.$ref, () => []).push(node as Referrer);
    for (const key of Object.keys(node)) {
      const value = node[key];
      if (typeof value !== "object" || !value || pending.has(value as Fields)) continue;
      if (holdsNames || !DATA.test(key)) pending.set(value as Fields, MAPS.includes(key));
    }
  }
  return found;
}

/** Returns the references that could not be followed. `read` rejects for a location that is not allowed. */
export async function bundle(document: Fields, location: URL, read: (url: URL) => Promise<unknown>): Promise<string[]> {
  const files: unknown[] = [];
  const prefixes = new Map<string, string | Error>([[location.href, "#"]]);
  const faults = new Map<string, string>();
  const pending = [{ root: document as unknown, base: location, prefix: "#" }];
  const written: [pointer: string, original: string][] = [];
  const prefixOf = async (url: URL): Promise<string | Error> => {
    if (files.length >= MAX_FILES) return new Error(`a spec has at most ${MAX_FILES} files`);
    const root = await read(url);
    const prefix = `#/${FILES}/${files.push(root) - 1}`;
    pending.push({ root, base: url, prefix });
    return prefix;
  };
  for (const { root, base, prefix: own } of pending) {
    for (const [reference, referrers] of referrersIn(root)) {
      const [file = "", pointer = ""] = reference.split("#");
      const url = file && URL.canParse(file, base.href) ? new URL(file, base) : undefined;
      if (url && !prefixes.has(url.href))
        prefixes.set(url.href, await prefixOf(url).catch((error: unknown) => new Error(messageOf(error))));
      const prefix = url ? prefixes.get(url.href) : own;
      if (typeof prefix !== "string") faults.set(file, prefix?.message ?? "");
      else {
        const $ref = prefix + pointer;
        written.push([$ref, reference]);
        for (const referrer of referrers) referrer.$ref = $ref;
      }
    }
  }
  if (files.length) document[FILES] = files;
  for (const [$ref, original] of written)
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
