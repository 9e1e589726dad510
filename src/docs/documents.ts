// Turns callables, types, topics and saved scripts into documents for the search index.

import type { Shape } from "../catalog/shape.js";
import { describedLine } from "./pages.js";
import type { SearchDocument } from "./search.js";
import type { Topic } from "./topics.js";
import { summaryOf, type View } from "./view.js";

export interface SavedScript {
  name: string;
  description?: string;
}

const MAX_TEXT_LENGTH = 2000;

function fieldWords(shape: Shape | undefined, described: boolean, levels = 2): string {
  const fields = levels ? ((shape?.items ?? shape)?.fields ?? []) : [];
  const functionsOf = fields
    .slice(0, 100)
    .map(({ name, description, shape: inner }) =>
      [
        name,
        described && description,
        inner.values?.slice(0, 20).join(" "),
        name === "body" && fieldWords(inner, false, levels - 1),
      ]
        .filter(Boolean)
        .join(" "),
    );
  return functionsOf.join(" ").slice(0, MAX_TEXT_LENGTH);
}

export const savedScriptCall = (name: string): string => `scripts.run({ name = ${JSON.stringify(name)} })`;

/** What search looks through. Callables outrank types and topics, since they are what a script needs. */
export function searchDocuments(view: View, topics: Topic[], saved: SavedScript[]): SearchDocument[] {
  const line = (name: string, kind: string, summary: string | undefined) =>
    `- \`${name}\` (${kind})${summary ? ` — ${summaryOf(summary)}` : ""}`;
  return [
    ...view.entries.map((entry) => {
      const { callable, doc } = entry;
      const details = `${doc.keywords ?? fieldWords(doc.input, true)} ${fieldWords(doc.output, false)}`;
      return {
        name: callable.path,
        kind: callable.kind,
        line: describedLine(entry),
        description: doc.description.slice(0, MAX_TEXT_LENGTH),
        details,
        weight: callable.batchOf ? 0.3 : 1,
      };
    }),
    ...[...view.types()].map(([name, shape]) => {
      const details = `${fieldWords(shape, true)} ${shape.values?.join(" ") ?? ""}`;
      const summary = shape.description ?? shape.fields?.map((field) => field.name).join(", ");
      return {
        name,
        kind: "type",
        line: line(name, "type", summary),
        description: shape.description ?? "",
        details,
        weight: shape.relations ? 0.9 : 0.5,
      };
    }),
    ...topics.map(({ name, summary }) => ({
      name,
      kind: "topic",
      line: line(name, "topic", summary),
      description: summary,
      details: "",
      weight: 0.4,
    })),
    ...saved.map(({ name, description = "" }) => ({
      name,
      kind: "script",
      line: `${line(name, "saved script", description)} Run it with ${savedScriptCall(name)}.`,
      description,
      details: "saved script",
      weight: 1,
    })),
  ];
}
