// The topics are the sections of the manual's scripting page, so the two cannot differ. There, `<!-- if a b -->` keeps
// a line only for a caller who has all of those features. On a line of its own it applies to the section whose heading is
// above it, or else to the code block that follows.

import { readFileSync } from "node:fs";
import { once } from "../base/memo.js";
import { dialectsIn, type Features } from "../catalog/features.js";
import { type Limits, limitsSchema } from "../catalog/limits.js";

export interface Topic {
  name: string;
  summary: string;
  text: string;
}

const CONDITION = String.raw`<!-- if ([\w -]+) -->`;
const CONDITIONAL_BLOCK = new RegExp(`^${CONDITION}\\n(\`\`\`[^]*?\\n\`\`\`\\n)`, "gm");
const CONDITIONAL_LINE = new RegExp(`^(.*?) ?${CONDITION}( \\|)?\\n`, "gm");

/** These describe the input that `read` and `query` share. */
export const READ_TOPICS = ["filters", "fields", "sorting", "aggregates"];

const sectionsOfManual = once(() =>
  readFileSync(new URL("../../docs/scripting.md", import.meta.url), "utf8")
    .replaceAll("\r\n", "\n")
    .split(/^## /m)
    .slice(1),
);

export function topicsFor(features: Features): Topic[] {
  const has = (condition: string) => condition.split(" ").every((name) => (features as ReadonlySet<string>).has(name));
  const topics = sectionsOfManual().flatMap((section) => {
    const [head = "", title = "", condition] = new RegExp(`^(.*?)(?:\\n${CONDITION})?\\n`).exec(section) ?? [];
    if (condition && !has(condition)) return [];
    const text = `${title}\n${section.slice(head.length)}`
      .replace(CONDITIONAL_BLOCK, (_, needs: string, block: string) => (has(needs) ? block : ""))
      .replace(CONDITIONAL_LINE, (_, line: string, needs: string, end = "") => (has(needs) ? `${line}${end}\n` : ""))
      .replace(/\n{3,}/g, "\n\n")
      .trim();
    const name = title.toLowerCase().replaceAll(" ", "-");
    const dialects = name === "select" ? dialectsIn(features).map((hint) => `\n- ${hint}`) : [];
    return { name, summary: text.split("\n\n")[1] ?? "", text: `# ${text}${dialects.join("")}` };
  });
  return topics.sort((a, b) => a.name.localeCompare(b.name, "en"));
}

/** The examples are written for the demo. Elsewhere their names would look callable. */
function withPlaceholders(text: string): string {
  const replaced = text
    .replace(/\bwork\.(todo|project)\./g, "SOURCE.TABLE.")
    .replace(/\bwork\.select/g, "SOURCE.select")
    .replace(/\bmy_id\b/g, "7");
  if (replaced === text) return text;
  return `${replaced}\n\nThe names in these examples are placeholders. list-callables shows the real ones.`;
}

export function topicPage({ name, text }: Topic, limits: Limits, features: Features, isDemo: boolean): string {
  if (name !== "limits") return isDemo ? text : withPlaceholders(text);
  const unused = { rows: "tables", replyBytes: "raw", fileBytes: "files" } as const;
  const rows = Object.entries(limitsSchema.shape)
    .filter(([key]) => Object.entries(unused).every(([limit, feature]) => key !== limit || features.has(feature)))
    .map(([key, { description }]) => `| ${description} | ${limits[key as keyof Limits]} |`);
  return [text, "", "| On this server | Most |", "| --- | --- |", ...rows].join("\n");
}
