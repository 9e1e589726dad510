const ALIASES = {
  equals: ["eq"],
  not_equals: ["not_eq", "ne"],
  less_than: ["lt"],
  less_than_or_equal: ["lte"],
  greater_than: ["gt"],
  greater_than_or_equal: ["gte"],
  in: ["one_of"],
  not_in: [],
  is_nil: [],
  contains: [],
  icontains: [],
  starts_with: [],
  ends_with: [],
} as const;

export type Operator = keyof typeof ALIASES;

export const OPERATOR_NAMES = Object.keys(ALIASES) as Operator[];

/** Maps each name and alias of a filter operator to the operator. */
export const OPERATORS = new Map<string, Operator>(
  OPERATOR_NAMES.flatMap((name) => [name, ...ALIASES[name]].map((spelling) => [spelling, name] as const)),
);
