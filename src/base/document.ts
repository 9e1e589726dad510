// Parses JSON and YAML files. An error names the cause, and never quotes the file, which may hold a secret.

import type * as Yaml from "yaml";
import { ConfigError, messageOf } from "./errors.js";
import { parseJson } from "./json.js";

/** Characters that look like a space or like nothing, and that YAML and JSON read as part of a word. */
const FALSE_SPACE = /[\u00a0\u1680\u2000-\u200b\u202f\u205f\u2060\u3000\ufeff]/;
/** One of those where the syntax needs a real space: in the indentation, or after a line's `-` or `key:`. */
const MISPLACED_SPACE = new RegExp(String.raw`^ *(?:- +)*(?:-|"?[\w.$-]+"?: *)?(${FALSE_SPACE.source})`, "gm");

const lineAt = (text: string, offset: number) => text.slice(0, offset).split("\n").length;

/** Finds what copying from a web page or a chat leaves behind. `isData` says which offsets lie inside a text value. */
function pastingFault(text: string, isData: (offset: number) => boolean): string | undefined {
  const fence = /^(```|~~~)/m.exec(text);
  if (fence && !isData(fence.index))
    return `line ${lineAt(text, fence.index)} is a Markdown code fence. Remove the ${fence[1]} lines`;
  for (const { 0: start, 1: space = "", index } of text.matchAll(MISPLACED_SPACE)) {
    if (isData(index + start.length - 1)) continue;
    const code = space.charCodeAt(0).toString(16).toUpperCase().padStart(4, "0");
    const kind = space === "\u00a0" ? "a no-break space" : "an invisible character";
    return `line ${lineAt(text, index)} has ${kind} (U+${code}). Replace it with a plain space`;
  }
  return undefined;
}

/** Tells whether an offset lies in a quoted text, a block of text, or the plain value of a key. */
function dataIn({ visit }: typeof Yaml, document: Yaml.Document): (offset: number) => boolean {
  const ranges: Yaml.Range[] = [];
  visit(document, {
    Scalar(role, { type, range, source }) {
      const isValue = role === "value" && source?.search(MISPLACED_SPACE) !== 0;
      if (range && (type !== "PLAIN" || isValue)) ranges.push(range);
    },
  });
  return (offset) => ranges.some(([start, end]) => offset >= start && offset < end);
}

function variableHint(text: string): string {
  if (/\$\{(actor|context|tenant)\b/.test(text)) return " The caller's values take no braces: write $actor.id.";
  return /[{[,]\s*[\w-]*:?\s*\$\{/.test(text) ? ' Inside { } or [ ], put quotes around "${NAME}".' : "";
}

/** `lenient` is for documents that others wrote, which may repeat a key. */
export async function parseDocument(text: string, name: string, lenient = false): Promise<unknown> {
  try {
    return parseJson(text);
  } catch (error) {
    if (name.endsWith(".json")) {
      const reason = pastingFault(text, () => false) ?? messageOf(error).replace(/, (\.\.\.)?".*/s, "");
      throw new ConfigError(`${name} is not valid JSON: ${reason}.`);
    }
  }
  const yaml = await import("yaml");
  const document = yaml.parseDocument(text, { merge: true, uniqueKeys: !lenient, logLevel: "error" });
  const [error] = document.errors;
  // A false space often parses, as part of a key, so it is looked for even when there is no error.
  const pasted = (error || !lenient) && pastingFault(text, dataIn(yaml, document));
  if (pasted) throw new ConfigError(`${name} is not valid YAML: ${pasted}.`);
  try {
    if (error) throw error;
    return document.toJS({ maxAliasCount: 10_000 });
  } catch (cause) {
    const reason = messageOf(cause).split("\n", 1)[0]?.replace(/:$/, "");
    throw new ConfigError(`${name} is not valid YAML: ${reason}.${variableHint(text)}`);
  }
}
