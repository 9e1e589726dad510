import fc from "fast-check";

function chooserOf(below, chance) {
  const pick = (...options) => options[below(options.length)];
  return { below, pick, run: (...ways) => pick(...ways)(), chance };
}

const RANGE = 2 ** 16;

/** A list of random numbers, for `chooserFrom`. fast-check shrinks it by dropping numbers and lowering them. */
export const choices = fc.array(fc.nat(RANGE - 1), { maxLength: 1000, size: "max" });

/** Makes each choice from the next number. A low one, or none, means the first option, or "no". */
export function chooserFrom(numbers) {
  let index = 0;
  const next = () => (numbers[index++] ?? 0) / RANGE;
  return chooserOf(
    (count) => Math.floor(next() * count),
    (share) => next() >= 1 - share,
  );
}

/** A fixed sequence of choices, to replay a case that once failed. */
export function seededChooser(seed) {
  let state = seed >>> 0;
  const next = () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), 1 | state);
    mixed = (mixed + Math.imul(mixed ^ (mixed >>> 7), 61 | mixed)) ^ mixed;
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
  return chooserOf(
    (count) => Math.floor(next() * count),
    (share) => next() < share,
  );
}

/** In `n` and `s`, these make the failing expressions fail. */
export const POISON = { n: 100, s: "secret" };

const TABLES = ["team", "person", "person", "task", "active", "tag"];

/** Makes queries over tables that all have `id`, `ref`, `n` and `s`. Each gives two whole numbers, `a` and `b`. */
export function queryMaker(dialect, { pick, run, below, chance }) {
  const isPostgres = dialect === "postgres";
  let names = 0;
  const column = (scope) => pick(...pick(...scope).numbers);
  const failing = (scope) => {
    const { numbers, text } = pick(...scope);
    const n = pick(...numbers);
    if (text && chance(0.5))
      return isPostgres
        ? pick(`${text}::int`, `(${text}::jsonb)::int`, `(case when ${text} like 'secre\\' then 1 else 0 end)`)
        : `json_extract(${text}, '$')`;
    return isPostgres ? `(7 / (${n} - 100))` : `(abs(-9223372036854775708 - min(${n}, 100)) % 7)`;
  };
  const number = (scope, depth) =>
    depth <= 0
      ? run(
          () => column(scope),
          () => column(scope),
          () => failing(scope),
        )
      : run(
          () => number(scope, 0),
          () => `(${number(scope, depth - 1)} ${pick("+", "-", "*")} ${below(3)})`,
          () => `coalesce(${number(scope, depth - 1)}, ${below(5)})`,
          () => `(case when ${test(scope, depth - 1)} then ${number(scope, depth - 1)} else ${column(scope)} end)`,
          () => correlated(scope, depth, (inner) => `${pick("max", "min", "count")}(${number(inner, 0)})`),
        );
  const correlated = (scope, depth, shown) => {
    const inner = source(0, []);
    const both = [...scope, ...inner.scope];
    return `(select ${shown(inner.scope)} from ${inner.sql} where ${column(inner.scope)} = ${column(scope)}${chance(0.5) ? ` and ${test(both, depth - 1)}` : ""})`;
  };
  const test = (scope, depth) =>
    run(
      () => `${number(scope, depth - 1)} ${pick("=", "<", ">=", "<>")} ${below(6)}`,
      () => `${column(scope)} ${pick("=", "<=", ">")} ${pick(below(6), column(scope))}`,
      () => `${column(scope)} ${pick("is null", "is not null", "in (1, 2, 100)", "between 2 and 100")}`,
      ...(depth > 0
        ? [
            () => `(${test(scope, depth - 1)} ${pick("and", "and", "or")} ${test(scope, depth - 1)})`,
            () => `${pick("", "not ")}exists ${correlated(scope, depth, () => "1")}`,
            () => `${column(scope)} ${pick("in", "not in")} (select a from (${query(depth - 1, [])}) x${++names})`,
          ]
        : []),
    );
  const source = (depth, ctes) => {
    const alias = `x${++names}`;
    const derived = [{ numbers: [`${alias}.a`, `${alias}.b`] }];
    if (ctes.length && chance(0.6)) return { sql: `${pick(...ctes)} ${alias}`, scope: derived };
    if (depth > 0 && chance(0.3)) return { sql: `(${query(depth - 1, ctes)}) ${alias}`, scope: derived };
    return {
      sql: `${pick(...TABLES)} ${alias}`,
      scope: [{ numbers: ["id", "ref", "n", "n"].map((name) => `${alias}.${name}`), text: `${alias}.s` }],
    };
  };
  const from = (depth, ctes) => {
    let { sql, scope } = source(depth, ctes);
    for (let joins = pick(0, 0, 1, 1, 2); joins > 0; joins--) {
      const [other, kind] = [source(depth, ctes), pick("", "", "left", "right", "full")];
      const link = `${column(scope)} = ${column(other.scope)}`;
      scope = [...scope, ...other.scope];
      sql += ` ${kind} join ${other.sql} on ${link}${chance(0.3) ? ` and ${test(scope, 0)}` : ""}`;
    }
    return { sql: `from ${sql}${chance(0.75) ? ` where ${test(scope, depth)}` : ""}`, scope };
  };
  const block = (depth, ctes) => {
    const { sql, scope } = from(depth, ctes);
    const [a, b] = [number(scope, depth), number(scope, 0)];
    const figure = `${pick("sum", "min", "max", "count")}(${b})${chance(0.2) ? ` filter (where ${test(scope, 0)})` : ""}`;
    const over = `over (partition by ${column(scope)} order by ${number(scope, 0)})`;
    return run(
      () => `select ${pick("", "distinct ")}${a} as a, ${b} as b ${sql}`,
      () =>
        `select ${number(scope, 0)} as a, ${figure} as b ${sql} group by 1${chance(0.4) ? ` having count(*) > ${below(2)}` : ""}`,
      () => `select ${a} as a, ${pick("rank()", "dense_rank()", figure)} ${over} as b ${sql}`,
    );
  };
  const query = (depth, ctes) => {
    if (depth > 0 && chance(0.2)) {
      // A name of a table that a rule reads must not reach that rule.
      const name = `w${++names}`;
      return `with ${name} as (${query(depth - 1, ctes)}) ${block(depth - 1, [...ctes, name])}`;
    }
    const body = chance(0.2)
      ? `${block(depth, ctes)} ${pick("union", "union all", "except", "intersect")} ${block(0, ctes)}`
      : block(depth, ctes);
    return chance(0.2) ? `${body} order by 1 nulls first, 2 nulls first limit ${1 + below(4)}` : body;
  };
  return () => query(pick(0, 1, 1, 2), []);
}
