import { readFileSync } from "node:fs";
import { once } from "../base/memo.js";
import { type Limits, limitsSchema } from "../catalog/limits.js";

export interface Topic {
  name: string;
  summary: string;
  text: string;
}

/** The topics are the sections of the manual's scripting page, so the two cannot differ. */
export const topics = once((): Topic[] =>
  readFileSync(new URL("../../docs/scripting.md", import.meta.url), "utf8")
    .split(/^## /m)
    .slice(1)
    .map((section) => {
      const [title = "", summary = ""] = section.split(/\r?\n\s*\n/);
      return { name: title.trim().toLowerCase().replaceAll(" ", "-"), summary, text: `# ${section.trim()}` };
    })
    .sort((a, b) => a.name.localeCompare(b.name, "en")),
);

export function topicPage({ name, text }: Topic, limits: Limits): string {
  if (name !== "limits") return text;
  const rows = Object.entries(limitsSchema.shape).map(
    ([key, { description }]) => `| ${description} | ${limits[key as keyof Limits]} |`,
  );
  return [text, "", "| On this server | Most |", "| --- | --- |", ...rows].join("\n");
}
