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

/** Constants that fail, and that no planner can be trusted to evaluate before it reads a row. */
export const FAILING_CONSTANTS = {
  postgres: [
    "(1 / case when (1, 2) < (3, 4) then 0 else 1 end)",
    "(1 / (length(now()::text) * 0))",
    "(select 1 union all select 2)",
  ],
  sqlite: ["abs(-9223372036854775807 - 1)", "json_extract('{', '$')", "(select json('{'))"],
  mysql: ["(9223372036854775807 + length(now()))", "exp(1000)", "(select 1 union all select 2)"],
};

/**
 * Makes queries over tables that all have `id`, `ref`, `n`, `s` and `created_at`. Each gives two whole numbers, `a` and
 * `b`, and may use `$1`. `isBasic` keeps to the constructs, and so the sequence of choices, that fixed seeds rely on.
 */
export function queryMaker(engine, { pick, run, below, chance }, isBasic = false) {
  const dialect = engine.replace(/\d+$/, "");
  const [isPostgres, isMysql] = [dialect === "postgres", dialect === "mysql"];
  const sometimes = (share) => !isBasic && chance(share);
  let names = 0;
  const column = (scope) => pick(...pick(...scope).numbers);
  const failing = (scope) => {
    if (sometimes(0.04)) return pick(...FAILING_CONSTANTS[dialect]);
    const { numbers, text } = pick(...scope);
    const n = pick(...numbers);
    if (isMysql)
      return text && chance(0.5)
        ? `cast(json_extract(${text}, '$') as signed)`
        : `((9223372036854775708 + least(${n}, 100)) % 7)`;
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
  const specialTest = (scope, depth) => {
    const { dated = "'2'" } = pick(...scope);
    const sign = pick("=", "<", ">=");
    return run(
      () => `(${column(scope)}, ${number(scope, 0)}) ${sign} (${below(4)}, ${below(4)})`,
      () => `${column(scope)} ${sign} $1`,
      () => `${column(scope)} = 100 and ${column(scope)} = ${failing(scope)}`,
      () =>
        `${dated} ${sign} ${pick("'2'", "'2026-01-02 03:04:05'", "'2026-01-02T03:04:05Z'", dialect === "sqlite" ? column(scope) : "'3'")}`,
      () =>
        `${column(scope)} ${sign} (select ${pick("max", "min")}(a) from (${query(Math.max(0, depth - 1), [])}) x${++names})`,
      () => `${column(scope)} ${sign} ${pick(...FAILING_CONSTANTS[dialect], "abs(-2)", "abs(-2)", "abs($1)")}`,
    );
  };
  const test = (scope, depth) =>
    sometimes(0.2)
      ? specialTest(scope, depth)
      : run(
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
    const table = sometimes(0.12) ? "rated" : pick(...TABLES);
    const columns = ["id", "ref", "n", table === "task" && !isBasic ? "g" : "n"];
    return {
      sql: `${table} ${alias}`,
      scope: [{ numbers: columns.map((name) => `${alias}.${name}`), text: `${alias}.s`, dated: `${alias}.created_at` }],
    };
  };
  const from = (depth, ctes) => {
    let { sql, scope } = source(depth, ctes);
    for (let joins = pick(0, 0, 1, 1, 2); joins > 0; joins--) {
      if (isPostgres && sometimes(0.08)) {
        const [inner, alias] = [source(0, []), `x${++names}`];
        const both = [...scope, ...inner.scope];
        sql += ` ${pick("", "left")} join lateral (select ${number(both, 0)} as a, ${column(scope)} as b from ${inner.sql} where ${test(both, 0)}) ${alias} on true`;
        scope = [...scope, { numbers: [`${alias}.a`, `${alias}.b`] }];
        continue;
      }
      const [other, kind] = [
        source(depth, ctes),
        sometimes(0.7) ? pick("", "left") : pick("", "", "left", "right", isMysql ? "right" : "full"),
      ];
      const side = (of) => (sometimes(0.15) ? `${column(of)} + ${failing(of)}` : column(of));
      const link = `${side(scope)} = ${side(other.scope)}`;
      scope = [...scope, ...other.scope];
      sql += ` ${kind} join ${other.sql} on ${link}${chance(0.3) ? ` and ${test(scope, 0)}` : ""}`;
    }
    return { sql: `from ${sql}${chance(0.75) ? ` where ${test(scope, depth)}` : ""}`, scope };
  };
  const block = (depth, ctes) => {
    const { sql, scope } = from(depth, ctes);
    const [a, b] = [number(scope, depth), number(scope, 0)];
    const [aggregate, only] = [pick("sum", "min", "max", "count"), chance(0.2) && test(scope, 0)];
    const filtered = isMysql
      ? `${aggregate}(case when ${only} then ${b} end)`
      : `${aggregate}(${b}) filter (where ${only})`;
    const figure = only ? filtered : `${aggregate}(${b})`;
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
    const nulls = isMysql ? "" : " nulls first";
    return chance(0.2) ? `${body} order by 1${nulls}, 2${nulls} limit ${1 + below(4)}` : body;
  };
  return () => query(pick(0, 1, 1, 2), []);
}
