// Validates the input of `get`, `create`, `update` and `delete`.

import { CallError, type Problem, rejectProblems } from "../../base/errors.js";
import { asRecord, ownValue, stringifyJson } from "../../base/json.js";
import { once } from "../../base/memo.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import { resolveValue } from "../../catalog/caller.js";
import type { CrudAction } from "../config.js";
import { inputTable, READ_KEYS } from "../read/parse.js";
import { parseLayout } from "../read/parse-fields.js";
import type { RecordLayout } from "../read/query.js";
import type { CallerAccess } from "../rules/access.js";
import type { Dialect } from "../schema/dialect.js";
import type { Field, Resource } from "../schema/model.js";
import { castValue, typeMismatchMessage, withAnyValue } from "../schema/values.js";

/** The validated input of a `get`, `create`, `update` or `delete`. Values are cast, and null clears a field. */
export interface RecordInput {
  key: Map<Field, unknown>;
  /** What the script gave. */
  values: Map<Field, unknown>;
  /** For an update, the values before casting. One that equals the field's current value is not written. */
  uncast: Map<Field, unknown>;
  /** The problems of invalid values. They are raised only if the value differs from what is already stored. */
  invalidValues: Map<Field, Problem>;
  /** For an update, the values given for fields that the database computes. Each must equal the current value. */
  computed: Map<Field, unknown>;
  /** The values that `set` and the tenant add to a create. */
  presets: Map<Field, unknown>;
  /** The fields to return. */
  layout: RecordLayout;
  /** The original input. */
  given: unknown;
}

/** The fields that a script may give a value in this action. */
export function writableFields(access: CallerAccess, resource: Resource, action: CrudAction): Field[] {
  if (action !== "create" && action !== "update") return [];
  return [...resource.fields.values()].filter(
    (field) =>
      !field.column.generated &&
      field !== resource.tenant &&
      !(action === "create" ? resource.presets.has(field) : resource.key.includes(field)) &&
      access.grant(resource, field.write) !== undefined,
  );
}

export const isRequired = ({ column }: Field): boolean => !column.nullable && !column.hasDefault;

/** The required fields of a create that neither the script nor the settings can supply. */
export function blockingFields(access: CallerAccess, resource: Resource): Field[] {
  const given = [...writableFields(access, resource, "create"), ...resource.presets.keys(), resource.tenant];
  return [...resource.fields.values()].filter(
    (field) => isRequired(field) && !field.column.generated && !given.includes(field),
  );
}

export function presetsFor(access: CallerAccess, resource: Resource): Map<Field, unknown> {
  const presets = new Map<Field, unknown>();
  for (const [field, template] of resource.presets) {
    const value = template === null ? null : castValue(resolveValue(template, access.caller), field.column, "store");
    if (value === undefined)
      throw new CallError("forbidden", `This caller lacks what it takes to create a ${resource.path}.`);
    presets.set(field, value);
  }
  if (resource.tenant) presets.set(resource.tenant, access.rules.tenantValue(resource));
  return presets;
}

const hasNul = ({ type }: Field["column"], value: unknown) =>
  type === "json"
    ? /(?<!\\)(\\\\)*\\u0000/.test(stringifyJson(value))
    : typeof value === "string" && value.includes("\0");

function problemIn(dialect: Dialect, field: Field, value: unknown, cast: unknown): Omit<Problem, "fields"> | undefined {
  const { name, column } = field;
  if (value === null)
    return column.nullable ? undefined : { code: "required", message: `${quote(name)} cannot be null.` };
  const invalid = (message: string) => ({ code: "invalid_input", message }) as const;
  if (cast === undefined) return invalid(typeMismatchMessage(name, column, value));
  const bound = column.integerBits && 2 ** (column.integerBits - 1);
  if (bound && (Number(cast) >= bound || Number(cast) < -bound))
    return invalid(`${quote(name)} must lie between ${-bound} and ${bound - 1}.`);
  if (!dialect.storesNul && hasNul(column, cast)) return invalid(`${quote(name)} cannot hold a NUL character.`);
  const isTooLong = column.maxLength !== undefined && [...String(cast)].length > column.maxLength;
  return isTooLong ? invalid(`${quote(name)} holds at most ${column.maxLength} characters.`) : undefined;
}

export const computedProblem = ({ name }: Field): Problem => ({
  code: "invalid_input",
  message: `${quote(name)} is computed by the database. Leave it out.`,
  fields: [name],
});

const NONE = new Map<never, never>();

/** Returns the parser for one input. What is the same for all items of a batch is computed once. */
export function recordParser(
  access: CallerAccess,
  resource: Resource,
  action: CrudAction,
): (given: unknown) => RecordInput {
  const keyExample = `{ ${resource.key.map((field) => `${field.name} = ...`).join(", ")} }`;
  const parseContext: ParseContext = {
    access,
    resource,
    action,
    keyExample,
    inTenant: resource.tenant ? new Map([[resource.tenant, access.rules.tenantValue(resource)]]) : NONE,
    presets: action === "create" ? presetsFor(access, resource) : NONE,
    writable: writableFields(access, resource, action),
    usualLayout: once(() => parseLayout(access, resource, undefined)),
  };
  return (given) => parseRecordInput(parseContext, given);
}

interface ParseContext extends Pick<RecordInput, "presets"> {
  access: CallerAccess;
  resource: Resource;
  action: CrudAction;
  keyExample: string;
  inTenant: ReadonlyMap<Field, unknown>;
  writable: Field[];
  usualLayout(): RecordLayout;
}

function parseRecordInput(parseContext: ParseContext, given: unknown): RecordInput {
  const { access, resource, action, keyExample, inTenant, presets, writable } = parseContext;
  const keyFields = action === "create" ? [] : resource.key;
  const flat = inputTable(given, action === "create" ? "{ field = value }" : keyExample);
  const wrapped = asRecord(flat.input);
  const isOption = (name: string) => name === "fields" || (name === "input" && !!wrapped);
  const input: RecordInput = {
    uncast: action === "update" ? new Map() : NONE,
    invalidValues: action === "update" ? new Map() : NONE,
    computed: action === "update" ? new Map() : NONE,
    key: keyFields.length ? new Map() : NONE,
    values: new Map(),
    presets,
    layout: parseContext.usualLayout(),
    given,
  };
  const problems: Problem[] = [];
  const report = (name: string, code: Problem["code"], message: string) =>
    problems.push({ code, message, fields: [name] });

  for (const field of keyFields) {
    const valueFor = (name: string) =>
      (isOption(name) ? undefined : ownValue(flat, name)) ?? ownValue(wrapped ?? {}, name);
    const value = valueFor(field.name) ?? (field.formerName === undefined ? undefined : valueFor(field.formerName));
    const cast =
      value === undefined || value === null
        ? inTenant.get(field)
        : castValue(value, withAnyValue(field.column), "store");
    if (cast !== undefined) input.key.set(field, cast);
    else if (value === undefined || value === null)
      report(field.name, "required", `${quote(field.name)} is required: ${action} takes the whole key, ${keyExample}.`);
    else
      report(
        field.name,
        "invalid_input",
        `${typeMismatchMessage(field.name, field.column, value)} ${action} takes one key, never a filter.`,
      );
  }

  const entries = Object.entries(flat).filter(([name]) => !isOption(name));
  for (const [name, value] of wrapped ? [...entries, ...Object.entries(wrapped)] : entries) {
    if (value === undefined) continue;
    const named = resource.fields.get(name);
    const field = writable.find((each) => each === named) ?? access.fields(resource).get(name);
    if (field && keyFields.includes(field) && !input.key.has(field)) continue;
    const cast =
      field && value !== null
        ? castValue(value, keyFields.includes(field) ? withAnyValue(field.column) : field.column, "store")
        : null;
    const settled = field && [input.key, presets, inTenant].find((values) => values.has(field));
    if (settled && stringifyJson(settled.get(field)) === stringifyJson(cast)) continue;
    if (field && writable.includes(field)) {
      const problem = problemIn(access.dialect, field, value, cast);
      if (problem) report(name, problem.code, problem.message);
      input.values.set(field, cast);
      if (action === "update") input.uncast.set(field, value);
      const mayBeStored = !access.dialect.enforcesColumnTypes || field.column.mayHoldInvalid;
      if (problem && action === "update" && mayBeStored && value !== null)
        input.invalidValues.set(field, { ...problem, fields: [name] });
    } else if (!field || action === "get" || action === "delete") {
      const byKey =
        keyFields.length && (field || READ_KEYS.includes(name))
          ? ` It works on one record, by ${keyExample}: find keys with read.`
          : "";
      const hint =
        byKey ||
        suggestFrom(
          name,
          [...keyFields, ...writable].map((each) => each.name),
          "It takes",
        );
      report(name, "unknown_field", `${resource.path}.${action} has no input ${quote(name)}.${hint}`);
    } else if (field.column.generated && action === "update" && !keyFields.includes(field))
      input.computed.set(field, value);
    else if (field.column.generated) problems.push(computedProblem(field));
    else if (keyFields.includes(field) && field !== resource.tenant)
      report(name, "invalid_input", `${quote(name)} is the key, which cannot change.`);
    else report(name, "forbidden", `You may not write ${quote(name)}. Leave it out.`);
  }

  const missing = action === "create" ? writable.filter((field) => isRequired(field) && !input.values.has(field)) : [];
  for (const { name } of missing) report(name, "required", `${quote(name)} is required.`);
  if (problems.length > input.invalidValues.size) rejectProblems(problems);
  if (action === "update" && input.values.size === 0) {
    rejectProblems([...input.computed.keys()].map(computedProblem));
    throw new CallError(
      "invalid_input",
      "There is nothing to change. Give the new values beside the key; null clears a field, nil does not.",
    );
  }
  if (flat.fields !== undefined) input.layout = parseLayout(access, resource, flat.fields);
  return input;
}
