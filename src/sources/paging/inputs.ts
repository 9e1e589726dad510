// The inputs that a walk could set, at any depth.

import { asRecord, type Fields } from "../../base/json.js";
import { alternativesOf, type Shape } from "../../catalog/shape.js";
import { byConvention, INPUTS, squashed, UNKNOWN_INPUT } from "./conventions.js";
import { valueIn } from "./envelope.js";

export interface Input {
  /** As `paging` names it, such as `body.cursor`. */
  name: string;
  path: string[];
  /** What is compared with the conventions: `page.size` is `page size`, and `pagination[page]` is `page`. */
  alias?: string;
  shape: Shape;
  /** It is required, and so is each table around it. */
  isRequired?: boolean;
}

const MAX_DEPTH = 5;
const MAX_INPUTS = 2000;

const takes = ({ shape }: Input, ...types: Shape["type"][]): boolean =>
  alternativesOf(shape).some(({ type }) => type === "any" || types.includes(type));
const takesNumber = (input: Input) => takes(input, "integer", "number");

/** Outer inputs come first. */
export function inputsOf(root: Shape): Input[] {
  const inputs: Input[] = [{ name: "", path: [], shape: root, isRequired: true }];
  for (const { path, ...outer } of inputs) {
    if (path.length >= MAX_DEPTH || inputs.length > MAX_INPUTS) break;
    for (const { name, shape, required } of alternativesOf(outer.shape).flatMap(({ fields = [] }) => fields)) {
      const alias = path.at(-1) === "page" ? `page ${name}` : name.replace(/^(pagination|paging)_(?!token)/, "");
      const own = [...path, name];
      inputs.push({ name: own.join("."), path: own, alias, shape, isRequired: outer.isRequired && required });
    }
  }
  return inputs.slice(1);
}

/** The inputs whose names say that they page, and the `unknown` ones that might. */
export function pagingInputs(all: Input[]) {
  const inputs = all.filter(
    ({ name, shape }) =>
      !/(^|\.)(filters?|where)\./.test(name) &&
      !alternativesOf(shape).some(({ type, format }) => type === "object" || format?.startsWith("date")),
  );
  const size = byConvention(
    inputs.filter((input) => takes(input, "integer", "number", "string")),
    INPUTS.size,
  );
  const found = {
    cursor: byConvention(inputs, INPUTS.cursor),
    lastId: byConvention(inputs, INPUTS.lastId),
    offset:
      byConvention(inputs, INPUTS.offset) ?? (size && byConvention(inputs.filter(takesNumber), INPUTS.looseOffset)),
    page: byConvention(inputs, INPUTS.page),
    other: byConvention(inputs, INPUTS.other),
    size,
  };
  // Some take a token under the name of a number.
  const textual = [found.offset, found.page].find((input) => input && !takesNumber(input));
  const names = [...new Set(Object.values(found).flatMap((input) => input?.name ?? []))];
  const free = inputs.filter(({ name, shape, isRequired }) => !isRequired && !shape.values && !names.includes(name));
  const mayPage = (input: Input) =>
    takesNumber(input) ? !UNKNOWN_INPUT.id.test(input.name) : UNKNOWN_INPUT.text.test(squashed(input.name));
  return {
    ...found,
    textual,
    names,
    unknown: free.filter(mayPage),
    texts: free.filter((input) => takes(input, "string")),
  };
}

export const givenFor = (values: Fields, name: string): unknown => valueIn(values, name.split(".")) ?? undefined;

export function withInput(values: Fields, inputs: Input[], name: string, value: unknown): Fields {
  const { path = name.split("."), shape } = inputs.find((input) => input.name === name) ?? {};
  const set = (holder: unknown, [key = "", ...rest]: string[]): Fields => ({
    ...asRecord(holder),
    [key]: rest.length ? set(asRecord(holder)?.[key], rest) : shape?.type === "string" ? String(value) : value,
  });
  return set(values, path);
}
