import { asRecord, type Fields, ownValue } from "../../base/json.js";
import { alternativesOf, type Shape } from "../../catalog/shape.js";
import { byConvention, INPUTS } from "./conventions.js";

/** An input that a walk could set, by the name that `paging` would call it. */
export interface Input {
  name: string;
  shape: Shape;
}

const typesOf = ({ shape }: Input) => alternativesOf(shape).map(({ type }) => type);
const takes = (type: Shape["type"]) => (input: Input) => typesOf(input).some((each) => each === type || each === "any");
const takesNumber = (input: Input) => takes("integer")(input) || takes("number")(input);
const isTime = ({ shape }: Input) => alternativesOf(shape).some(({ format }) => format?.startsWith("date"));

export const inputsOf = ({ fields = [] }: Shape): Input[] =>
  fields.flatMap(({ name, shape }) =>
    name === "body"
      ? alternativesOf(shape)
          .flatMap((each) => each.fields ?? [])
          .map((inner) => ({ name: `body.${inner.name}`, shape: inner.shape }))
      : { name, shape },
  );

/** The inputs of an operation whose names say that they page. */
export function pagingInputs(all: Input[]) {
  const inputs = all.filter((input) => !isTime(input));
  const size = byConvention(
    inputs.filter((input) => takesNumber(input) || takes("string")(input)),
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
  return { ...found, textual, names: [...new Set(Object.values(found).flatMap((input) => input?.name ?? []))] };
}

export function givenFor(values: Fields, name: string): unknown {
  return name.startsWith("body.") ? ownValue(asRecord(values.body) ?? {}, name.slice(5)) : ownValue(values, name);
}

export function withInput(values: Fields, { name, shape }: Input, value: unknown): Fields {
  const typed = shape.type === "string" ? String(value) : value;
  return name.startsWith("body.")
    ? { ...values, body: { ...asRecord(values.body), [name.slice(5)]: typed } }
    : { ...values, [name]: typed };
}
