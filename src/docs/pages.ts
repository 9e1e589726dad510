// Writes the Markdown page of a callable or a type.

import { memo } from "../base/memo.js";
import { formatList, truncate } from "../base/suggest.js";
import { isWrite } from "../catalog/callable.js";
import { luaLiteral, luaPath, sampleOf } from "../catalog/examples.js";
import type { Shape } from "../catalog/shape.js";
import { alternativesOf } from "../catalog/shape.js";
import {
  fieldNotes,
  fieldTable,
  MAY_BE_NIL,
  namedShapes,
  oneLine,
  spelledOut,
  typeText,
  valuesText,
} from "./shapes.js";
import { type Entry, signatureOf, summaryOf } from "./view.js";

const MAX_DESCRIPTION_LENGTH = 2000;
const MAX_RELATIONS = 60;
const SHAPE_CHARACTERS = 3500;

export const sections = (...parts: (string | false | undefined)[]): string => parts.filter(Boolean).join("\n\n");

export const callableLine = ({ callable, doc }: Entry): string =>
  `- \`${luaPath(callable.path)}\` (${callable.kind}) ${signatureOf(doc)}`;

/** What one answer has already printed, so that its later pages can refer to that. */
export class PrintedSoFar {
  readonly shapes = new Set<string | undefined>();
  private readonly texts = new Map<string, string>();

  once(text: string, page: string): string {
    const first = memo(this.texts, text, () => page);
    const pointer = `As for \`${first}\`.`;
    return first === page || text.length < pointer.length * 2 ? text : pointer;
  }
}

/** Defines the named shapes that a page mentions, while there is room. The rest have pages of their own. */
function glossary(roots: Shape[], said: PrintedSoFar): string | undefined {
  let room = SHAPE_CHARACTERS;
  const lines: string[] = [];
  const others: string[] = [];
  for (const shape of namedShapes(roots, 30).filter(
    (each) => !said.shapes.has(each.name) && (each.type === "object" || each.type === "union"),
  )) {
    const relations = shape.relations?.map(({ name, target, many }) => `${name} (${many ? "many" : "one"} ${target})`);
    const related = relations?.length ? `. Related: ${formatList(relations)}` : "";
    const line = room > 0 ? `- \`${shape.name}\`: ${spelledOut(shape, 2, lines.length ? 900 : 2500)}${related}` : "";
    room -= line.length;
    if (line) said.shapes.add(shape.name);
    if (line) lines.push(line);
    else others.push(`\`${shape.name}\``);
  }
  return [...lines, ...(others.length ? [`- See get-docs for ${others.join(", ")}.`] : [])].join("\n") || undefined;
}

function exampleOf({ callable, doc }: Entry): string {
  if (doc.example) return doc.example;
  const input = sampleOf(doc.input);
  const literal = doc.input.type === "any" ? "{}" : luaLiteral(input);
  return `return ${luaPath(callable.path)}(${literal})`;
}

export function callablePage(entry: Entry, said: PrintedSoFar): string {
  const { callable, doc } = entry;
  const { input, output } = doc;
  const effect = callable.delegates
    ? ""
    : !isWrite(callable)
      ? " It only reads."
      : callable.transactional
        ? " It is undone if the script fails."
        : " It cannot be undone, so a dry run refuses it.";
  const approval = callable.needsApproval
    ? " A person must approve it first."
    : callable.mayNeedApproval
      ? " A person must approve some calls first."
      : "";
  const [only, other] = output ? alternativesOf(output) : [];
  const record = other ? undefined : only?.type === "array" ? only.items : only;
  const unions = (input.fields ?? [{ shape: input }])
    .map((field) => field.shape.items ?? field.shape)
    .filter((shape) => shape.type === "union");
  const returned =
    output &&
    (output.name
      ? typeText(output)
      : output.type === "array" && output.items && !output.items.name
        ? `list of ${spelledOut(output.items, 3, 2500)}`
        : spelledOut(output, 3, 2500));
  return sections(
    `# ${callable.path}`,
    truncate(doc.description, MAX_DESCRIPTION_LENGTH),
    `Kind: ${callable.kind}.${effect}${approval}`,
    "## Input",
    input.fields?.length
      ? said.once(fieldTable(input, "input"), callable.path)
      : input.type === "object" && !input.rest
        ? "None."
        : spelledOut(input, 2, 2000),
    glossary(unions, said),
    doc.tips?.().join(" "),
    "## Returns",
    [
      returned && `${returned}${output?.nullable ? MAY_BE_NIL : ""}.`,
      !output?.name && oneLine(output?.keywords?.description as string | undefined, 400),
      doc.returns && said.once(doc.returns, callable.path),
    ]
      .filter(Boolean)
      .join(" ") || "Its shape is not declared: return or print a result to see it.",
    callable.isAction && record && !record.name && fieldNotes(record),
    output && glossary([output], said),
    "## Example",
    `\`\`\`lua\n${exampleOf(entry)}\n\`\`\``,
  );
}

export function typeSections(shape: Shape, said: PrintedSoFar): string {
  said.shapes.add(shape.name);
  // To-one relationships come first, since a table that thousands point at still has few of those.
  const all = shape.relations ?? [];
  const kept =
    all.length > MAX_RELATIONS ? all.toSorted((a, b) => Number(a.many) - Number(b.many)).slice(0, MAX_RELATIONS) : all;
  const relations = kept.map(
    ({ name, target, many, by }) =>
      `| \`${name}\` | ${many ? "many" : "one"} | ${target}${by ? `, by ${many ? "its " : ""}${by}` : ""} |`,
  );
  return sections(
    shape.description && truncate(shape.description, MAX_DESCRIPTION_LENGTH),
    shape.fields?.length
      ? sections("## Fields", fieldTable(shape, "record"))
      : shape.values?.length
        ? `One of ${valuesText(shape.values, 400)}.`
        : `${spelledOut(shape, 2, 2000)}.`,
    shape.type === "union" && glossary([shape], said),
    relations.length > 0 &&
      sections(
        "## Related records",
        ["| Relationship | Cardinality | Type |", "| --- | --- | --- |", ...relations].join("\n"),
        all.length > kept.length &&
          `${all.length - kept.length} more are not shown. The page of each such type names its link to this one.`,
      ),
  );
}

export const describedLine = (entry: Entry): string => `${callableLine(entry)} — ${summaryOf(entry.doc.description)}`;
