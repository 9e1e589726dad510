import { once } from "../base/memo.js";
import { compareText } from "../base/names.js";
import type { Callable, CallableDoc } from "../catalog/callable.js";
import type { Caller } from "../catalog/caller.js";
import type { Catalog, Listing } from "../catalog/catalog.js";
import type { Shape } from "../catalog/shape.js";
import { namedShapes, oneLine, typeText } from "./shapes.js";

export interface Entry {
  callable: Callable;
  doc: CallableDoc;
}

/** All that one caller may be told. Every page, listing, search hit and suggestion is built from this alone. */
export interface View {
  entries: Entry[];
  types(): Map<string, Shape>;
  unavailable: Listing["unavailable"];
}

/** With `path`, only the source that it starts in. */
export async function viewOf(catalog: Catalog, caller: Caller, path?: string): Promise<View> {
  const { callables, unavailable } = await catalog.list(caller, path);
  const entries = callables.map((callable) => ({ callable, doc: callable.describe(caller) }));
  const types = once(() => {
    // Outputs first: if one name has two shapes, the output's has more fields.
    const shapes = namedShapes([
      ...entries.flatMap(({ doc }) => doc.output ?? []),
      ...entries.map(({ doc }) => doc.input),
    ]);
    return new Map(shapes.map((shape) => [shape.name ?? "", shape] as const).sort(([a], [b]) => compareText(a, b)));
  });
  return { entries, types, unavailable };
}

const MAX_OPTIONAL_INPUTS = 8;
const OUTPUT_CHARACTERS = 100;

/** Required inputs come first, and are all shown. */
export function signatureOf({ input, output, signature }: CallableDoc): string {
  const fields = input.fields ?? [];
  const optional = fields.filter((field) => !field.required).map((field) => `${field.name}?`);
  const names = [
    ...fields.filter((field) => field.required).map((field) => field.name),
    ...optional.slice(0, MAX_OPTIONAL_INPUTS),
    ...(optional.length > MAX_OPTIONAL_INPUTS ? ["…"] : []),
  ];
  const inputs = names.length ? `{ ${names.join(", ")} }` : input.type === "object" ? "{}" : typeText(input);
  return `${signature ?? inputs}${output ? ` → ${typeText(output, 1, [], OUTPUT_CHARACTERS)}` : ""}`;
}

export const summaryOf = (description: string | undefined): string =>
  oneLine(description?.trim().split(/\n\s*\n/)[0], 140);

export const unavailableNotes = ({ unavailable }: View): string[] =>
  unavailable.map(({ reason }) => `Not listed: ${reason}`);
