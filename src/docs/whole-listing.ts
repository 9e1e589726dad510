// The listing of a small catalog. It has every field, input and output, so that a script needs no other page.

import { luaKey, luaLiteral, luaPath } from "../catalog/examples.js";
import type { Shape, ShapeField } from "../catalog/shape.js";
import { sections } from "./pages.js";
import { MAY_BE_NIL, namedShapes, oneLine, spelledOut } from "./shapes.js";
import type { Entry } from "./view.js";

const MAX_CHARACTERS = 16_000;
const MAX_FUNCTIONS = 60;
const MAX_DEPTH = 8;

const isDefinedOnce = (shape: Shape) => !!shape.name && (shape.type === "object" || shape.type === "union");

class ShapeWriter {
  /** It stops once the text cannot fit, since a schema's tree can be exponential in its size. */
  private room = MAX_CHARACTERS / 4;

  get hasFailed(): boolean {
    return this.room < 0;
  }

  reference(shape: Shape, depth = 0): string {
    return isDefinedOnce(shape) ? String(shape.name) : this.definition(shape, depth);
  }

  definition(shape: Shape, depth = 0): string {
    if (--this.room < 0 || depth > MAX_DEPTH) return "any";
    const { values, items, options, fields } = shape;
    if (values?.length) return values.map(luaLiteral).join("|");
    if (items) return `list of ${this.reference(items, depth + 1)}`;
    if (options?.length) return options.map((option) => this.reference(option, depth + 1)).join(" or ");
    if (!fields?.length) {
      const { rest, type } = shape;
      if (type !== "object") return spelledOut(shape, 0, 0);
      return rest ? `map of ${this.reference(rest, depth + 1)}` : "{}";
    }
    const ordered = fields.toSorted((a, b) => Number(!!b.required) - Number(!!a.required));
    return `{ ${ordered.map((field) => this.field(field, depth + 1)).join(", ")} }`;
  }

  private field({ name, shape, required, description }: ShapeField, depth: number): string {
    const fallback = shape.keywords?.default;
    const notes = [
      oneLine(description, 200),
      fallback !== undefined && fallback !== null && `default ${luaLiteral(fallback)}`,
    ];
    const note = notes.filter(Boolean).join("; ");
    const nil = required && shape.nullable ? MAY_BE_NIL : "";
    return `${luaKey(name)}${required ? "" : "?"}: ${this.reference(shape, depth)}${nil}${note && ` (${note})`}`;
  }
}

function functionLine({ callable, doc }: Entry, writer: ShapeWriter): string {
  const { input, output } = doc;
  const result = output ? ` → ${writer.reference(output)}${output.nullable ? MAY_BE_NIL : ""}` : "";
  const isGated = callable.needsApproval || callable.mayNeedApproval;
  const notes = [
    oneLine(doc.description, 600).replace(/(?<=[\p{L}\d])$/u, doc.isPaged || isGated ? "." : ""),
    doc.isPaged && "Paged: each() gives its items.",
    isGated && "May need approval.",
  ];
  return `- \`${luaPath(callable.path)}\` (${callable.kind}) ${writer.definition(input)}${result} — ${notes.filter(Boolean).join(" ")}`;
}

/** `introductions` are the sources' descriptions and overviews, and `functions` what no overview covers. */
export function wholeListing(introductions: string[], functions: Entry[]): string | undefined {
  if (functions.length > MAX_FUNCTIONS) return undefined;
  const writer = new ShapeWriter();
  const lines = functions.map((entry) => functionLine(entry, writer));
  const used = functions.flatMap(({ doc }) => [...(doc.output ? [doc.output] : []), { ...doc.input, name: undefined }]);
  const types = namedShapes(used)
    .filter(isDefinedOnce)
    .map((shape) => `- \`${shape.name}\`: ${writer.definition(shape)}`);
  const text = sections(...introductions, lines.join("\n"), types.length > 0 && sections("## Types", types.join("\n")));
  return writer.hasFailed || text.length > MAX_CHARACTERS ? undefined : text;
}
