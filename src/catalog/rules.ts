// The `allow` rules: their schema, and what they grant one caller.

import { z } from "zod";
import { type Fields, isRecord, ownValue } from "../base/json.js";
import { foldCase } from "../base/names.js";
import { quote, suggestFrom } from "../base/suggest.js";
import { type Identity, resolveValue, valueAt } from "./caller.js";
import { OPERATOR_NAMES, OPERATORS, type Operator } from "./operators.js";

export interface RuleClause {
  /** A filter on the actor. */
  when?: Fields;
  /** A filter on the row. */
  where?: Fields;
}

export type RuleFunction = (caller: Identity) => boolean | RuleClause | RuleClause[] | undefined;
/** Who is allowed: everyone, nobody, or whoever matches an entry, such as `[{ when: { role: "admin" } }]`. */
export type Rule = boolean | RuleFunction | (RuleClause | RuleFunction)[];

function problemInWhen(filter: unknown): string | undefined {
  if (!isRecord(filter)) return "a filter maps attributes to values";
  for (const [key, test] of Object.entries(filter)) {
    let fault: string | undefined;
    if (key === "and" || key === "or") {
      fault = Array.isArray(test) ? test.map(problemInWhen).find(Boolean) : `${quote(key)} takes a list of filters`;
    } else if (key === "not") fault = problemInWhen(test);
    else if (key.startsWith("$"))
      fault = `its keys are the actor's own attributes, as in { role: admin }, not ${quote(key)}`;
    else if (test === undefined) fault = `${quote(key)} has no value`;
    else if (Array.isArray(test)) fault = `to match one of several values write ${key}: { in: [...] }`;
    else if (isRecord(test)) {
      const unknown = Object.keys(test).find((name) => !OPERATORS.has(name));
      if (Object.keys(test).length === 0) fault = `${quote(key)} has no operator`;
      if (unknown) {
        fault = `unknown operator ${quote(unknown)} (a nested attribute is written "${key}.${unknown}").`;
        fault += suggestFrom(unknown, OPERATOR_NAMES, "Operators");
      }
    }
    if (fault) return fault;
  }
  return undefined;
}

const filterSchema = z.record(z.string(), z.unknown());
const whenSchema = filterSchema.superRefine((filter, context) => {
  const message = problemInWhen(filter);
  if (message) context.addIssue({ code: "custom", message });
});

export const functionSchema = <T>() => z.custom<T>((value) => typeof value === "function", "must be a function");

function ruleOf(clause: z.ZodType<RuleClause, RuleClause>): z.ZodType<Rule, Rule> {
  const filled = clause.refine((each) => each.when || each.where, "needs `when` or `where`; write true to allow all");
  const decide = functionSchema<RuleFunction>().refine(
    (each) => typeof each !== "function" || each.constructor.name !== "AsyncFunction",
    "cannot be async. Look up what it needs beforehand, and put that in the actor",
  );
  return z.union([z.boolean(), z.array(z.union([filled, decide])), decide], {
    error: ({ input }) =>
      `${input === undefined ? "is required, and " : ""}must be true, false or a list such as [{ when: { role: admin } }]`,
  });
}

/** A rule on the caller alone, for what has no rows. */
export const callerRuleSchema = ruleOf(z.strictObject({ when: whenSchema.optional() }));
export const rowRuleSchema = ruleOf(z.strictObject({ when: whenSchema.optional(), where: filterSchema.optional() }));

const isScalar = (value: unknown) => value !== undefined && typeof value !== "object";

function compare(operator: Operator, actual: unknown, wanted: unknown): boolean | undefined {
  if (operator === "in" || operator === "not_in") {
    if (!Array.isArray(wanted)) return undefined;
    return wanted.some((item) => compare("equals", actual, item)) === (operator === "in");
  }
  if (!isScalar(wanted)) return undefined;
  const [left, right] = [String(actual), String(wanted)];
  // A list such as `roles` matches when it holds the value.
  const equal = Array.isArray(actual)
    ? actual.some((item) => isScalar(item) && String(item) === right)
    : left === right;
  if (isRecord(actual)) return undefined;
  if (operator === "equals") return equal;
  if (operator === "not_equals") return !equal;
  if (Array.isArray(actual)) return operator === "contains" ? equal : undefined;
  if (operator === "contains") return left.includes(right);
  if (operator === "icontains") return foldCase(left).includes(foldCase(right));
  if (operator === "starts_with") return left.startsWith(right);
  if (operator === "ends_with") return left.endsWith(right);
  const order =
    typeof wanted === "string" ? Number(left > right) - Number(left < right) : Number(left || NaN) - Number(right);
  if (Number.isNaN(order)) return undefined;
  if (order === 0) return operator.endsWith("or_equal");
  return order < 0 === operator.startsWith("less");
}

/** Returns undefined when the filter names a missing attribute, so that `not` cannot turn that into a match. */
function matchActor(filter: unknown, caller: Identity): boolean | undefined {
  if (!isRecord(filter)) return undefined;
  const settle = (results: (boolean | undefined)[], any = false) =>
    results.includes(undefined) ? undefined : any ? results.includes(true) : !results.includes(false);
  const matchEntry = ([key, test]: [string, unknown]): boolean | undefined => {
    if (key === "and" || key === "or") {
      if (!Array.isArray(test)) return undefined;
      return settle(
        test.map((each) => matchActor(each, caller)),
        key === "or",
      );
    }
    if (key === "not") {
      const inner = matchActor(test, caller);
      return inner === undefined ? undefined : !inner;
    }
    const actual = attributeOf(caller, key);
    const tests = isRecord(test) ? test : test === null ? { is_nil: true } : { equals: test };
    return settle(
      Object.entries(tests).map(([spelling, wanted]) => {
        const operator = OPERATORS.get(spelling);
        if (operator === "is_nil") return (actual === undefined) === wanted;
        return operator && actual !== undefined ? compare(operator, actual, resolveValue(wanted, caller)) : undefined;
      }),
    );
  };
  return settle(Object.entries(filter).map(matchEntry));
}

/**
 * The actor's attribute for a key of `when`. The whole key is tried first, since claim names are often URLs with dots.
 */
export const attributeOf = ({ actor }: Identity, key: string): unknown =>
  actor?.[key] === undefined ? valueAt(actor, key) : (ownValue(actor, key) ?? undefined);

/**
 * An entry is undefined where it cannot be decided: the function threw, as it usually does for an attribute that this
 * caller lacks, or it answered with what is no clause, such as a promise.
 */
function clausesOf(rule: RuleFunction, { actor, tenant, context }: Identity): (RuleClause | undefined)[] {
  let answer: ReturnType<RuleFunction>;
  try {
    answer = rule({ actor, tenant, context });
  } catch {
    return [undefined];
  }
  if (answer === true) return [{}];
  if (answer instanceof Promise) answer.catch(() => {});
  return [answer]
    .flat()
    .filter(Boolean)
    .map((clause) => (isRecord(clause) && (clause.when || clause.where) ? (clause as RuleClause) : undefined));
}

/**
 * What a rule grants a caller: every row, or the rows that match any of the filters (none, for an empty list). An entry
 * that cannot be decided grants nothing, or with `whenUndecided` everything, as a rule for `approve` must.
 */
export function grantOf(rule: Rule | undefined, caller: Identity, whenUndecided = false): true | Fields[] {
  if (!rule) return [];
  if (rule === true) return true;
  const filters: Fields[] = [];
  for (const entry of [rule].flat()) {
    const clauses = typeof entry === "function" ? clausesOf(entry, caller) : [entry];
    for (const clause of clauses) {
      const matches = clause && (clause.when ? matchActor(clause.when, caller) : true);
      if (matches === undefined && whenUndecided) return true;
      if (!matches) continue;
      if (!clause?.where) return true;
      filters.push(clause.where);
    }
  }
  return filters;
}

export const allows = (rule: Rule | undefined, caller: Identity): boolean => grantOf(rule, caller) === true;
