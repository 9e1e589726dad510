// The `fixed` setting: inputs that the operator sets, and that a script can neither see nor override.

import { asRecord, isRecord } from "../../base/json.js";
import { snakeCase } from "../../base/names.js";
import { ANY, alternativesOf, type Shape, type ShapeField } from "../../catalog/shape.js";

export const fieldsNamed = (shape: Shape, name: string): ShapeField[] =>
  alternativesOf(shape)
    .flatMap((each) => each.fields ?? [])
    .filter((field) => snakeCase(field.name) === snakeCase(name));

/** A body's shape without the fixed inputs. */
export function withoutFixed(shape: Shape, names: string[]): Shape {
  const hidden = names.flatMap((name) => fieldsNamed(shape, name));
  const { items } = shape;
  if (items && names.some((name) => fieldsNamed(items, name).length))
    return { ...shape, name: undefined, items: withoutFixed(items, names) };
  if (hidden.length === 0) return shape;
  const options = alternativesOf(shape).map((each) => ({
    ...each,
    name: undefined,
    fields: each.fields?.filter((field) => !hidden.includes(field)),
  }));
  return options.length > 1 ? { type: "union", options } : (options[0] ?? ANY);
}

/**
 * Puts a fixed input in a body, or in each item of one that is a list, in place of any that the script gave.
 * `spread` names the tables whose keys a form may send as its own.
 */
export function withFixed(
  body: unknown,
  shape: Shape,
  input: { name: string; value: unknown; spread: string[] },
): unknown {
  const { name, value, spread } = input;
  if (Array.isArray(body) && body.length) return body.map((item) => withFixed(item, shape.items ?? shape, input));
  for (const table of isRecord(body) ? [body, ...spread.map((key) => body[key]).filter(isRecord)] : []) {
    // Some servers match keys whatever their case, and a free-form body could smuggle one in.
    for (const key of Object.keys(table)) if (snakeCase(key) === snakeCase(name)) delete table[key];
  }
  return fieldsNamed(shape, name).reduce((filled, field) => {
    const isNumeric = field.shape.type === "integer" || field.shape.type === "number";
    return { ...asRecord(filled), [field.name]: isNumeric && String(Number(value)) === value ? Number(value) : value };
  }, body);
}
