// The functions, operators and types that `select` takes beyond the built-in ones: those of some well-known extensions,
// and the functions of the `functions` setting. Each is printed with its schema, so the search path decides nothing.

import { isDeepStrictEqual } from "node:util";
import { ConfigError } from "../../base/errors.js";
import { memo } from "../../base/memo.js";
import { matchesGlob } from "../../base/names.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import { quoteName, sql } from "../../database/sql.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { isNumeric } from "../../sql/schema/values.js";
import { resultTypeOf } from "../../sql/select/calls.js";
import type { SqlFunction } from "../../sql/select/dialect.js";
import type { KnownType, Value } from "../../sql/select/value.js";
import { isNumber, isUntyped, TEXT } from "../../sql/select/value.js";
import { POSTGRES_FUNCTIONS } from "./functions.js";
import { textArray } from "./values.js";

const EXTENSIONS = ["vector", "pg_trgm", "unaccent", "citext", "hstore", "postgis"];

/** These are STABLE only because they read a setting or a dictionary. Other STABLE ones read tables or statistics. */
const PURE_THOUGH_STABLE = ["unaccent", "st_asgeojson", "st_asgml", "st_askml"];

interface CatalogFunction {
  schema: string;
  name: string;
  visible: boolean;
  /** It belongs to one of `EXTENSIONS`. */
  extension: boolean;
  kind: string;
  volatility: string;
  gives_rows: boolean;
  args: string[];
  result: string;
  /** The names of its output columns, if it has several or names its one. */
  columns: string[] | null;
  signature: string;
}

export interface CatalogRoutines {
  functions: CatalogFunction[] | null;
  operators: { schema: string; name: string; left: string; right: string; result: string }[] | null;
  types: { id: string; name: string }[] | null;
  built_in: string[];
  extensions: string[] | null;
}

export const ROUTINES = sql`
WITH members AS MATERIALIZED (
  SELECT classid, objid FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
  WHERE refclassid = 'pg_extension'::regclass AND deptype = 'e' AND extname = ANY(${textArray(EXTENSIONS)}::text[])
), functions AS (
  SELECT nspname AS schema, proname AS name, nspname = ANY(current_schemas(false)) AS visible,
    (p.tableoid, p.oid) IN (SELECT * FROM members) AS extension, prokind AS kind, provolatile AS volatility,
    proretset AS gives_rows, proargtypes::oid[]::text[] AS args, prorettype AS result,
    coalesce(
      (SELECT json_agg(name ORDER BY place) FROM unnest(proargnames, proargmodes) WITH ORDINALITY AS a(name, mode, place)
       WHERE mode IN ('o', 'b', 't')),
      (SELECT json_agg(attname ORDER BY attnum) FROM pg_type t JOIN pg_attribute ON attrelid = typrelid
       WHERE t.oid = prorettype AND attnum > 0 AND NOT attisdropped)) AS columns,
    '(' || pg_get_function_arguments(p.oid) || ') returns ' || pg_get_function_result(p.oid) AS signature
  FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
  WHERE nspname !~ '^pg_' AND nspname <> 'information_schema' AND prokind <> 'p'
    AND NOT (proargtypes::oid[] || prorettype) && '{internal,cstring,trigger,event_trigger}'::regtype[]::oid[]
), operators AS (
  SELECT nspname AS schema, oprname AS name, oprleft AS left, oprright AS right, oprresult AS result
  FROM pg_operator o JOIN pg_namespace n ON n.oid = oprnamespace JOIN pg_proc p ON p.oid = oprcode
  WHERE (o.tableoid, o.oid) IN (SELECT * FROM members) AND provolatile <> 'v'
)
SELECT json_build_object(
  'functions', (SELECT json_agg(functions ORDER BY schema, name, signature) FROM functions),
  'operators', (SELECT json_agg(operators) FROM operators),
  'types', (SELECT json_agg(json_build_object('id', oid, 'name', typname)) FROM pg_type
            WHERE (tableoid, oid) IN (SELECT * FROM members) AND typtype = 'b' AND typcategory <> 'A'),
  'extensions', (SELECT json_agg(extname ORDER BY extname) FROM pg_extension WHERE extname = ANY(${textArray(EXTENSIONS)}::text[])),
  'built_in', (SELECT json_agg(DISTINCT proname) FROM pg_proc WHERE pronamespace = 'pg_catalog'::regnamespace))::text AS routines`;

/** One overload of a function or an operator. A type is undefined where it is polymorphic. */
interface Overload {
  schema: string;
  args: (ValueType | undefined)[];
  result: ValueType | undefined;
}

const isPlainText = (type: ValueType | undefined) => type?.type === "text" && !type.operatorsIn;

const isExactly = (value: Value, type: ValueType | undefined) =>
  !isUntyped(value) && !!type && (value.type?.native === type.native || (isPlainText(value.type) && isPlainText(type)));

const fits = (value: Value, type: ValueType | undefined) =>
  isUntyped(value) ||
  !value.type ||
  !type ||
  isExactly(value, type) ||
  (isNumber(value) && isNumeric(type)) ||
  (isPlainText(type) && value.type.type === "text") ||
  (!!value.type.element && !!type.element);

const fitting = (overloads: Overload[], args: Value[]) =>
  overloads.filter(
    (each) => each.args.length >= args.length && args.every((arg, index) => fits(arg, each.args[index])),
  );

function commonResult(overloads: Overload[]): KnownType | undefined {
  const [{ result } = { result: undefined }] = overloads;
  return overloads.every((each) => each.result?.native === result?.native) ? result : undefined;
}

const kindOf = ({ kind, gives_rows }: CatalogFunction): SqlFunction["kind"] =>
  gives_rows ? "table" : kind === "a" ? "aggregate" : kind === "w" ? "window" : "scalar";

export class Routines {
  readonly functions = new Map(POSTGRES_FUNCTIONS);
  readonly types = new Map<string, KnownType>();
  readonly userFunctions: string[] = [];
  readonly extensions: string[];
  private readonly vectorFunctions = new Set<string>();
  private readonly sqlNames = new Map<string, string>();
  /** An extension's overloads of built-in functions, such as `strpos` for citext. */
  private readonly overloadsOfBuiltIns = new Map<string, Overload[]>();
  private readonly operators = new Map<string, Overload[]>();
  private readonly builtIn: Set<string>;
  /** The functions of each schema and name. */
  private readonly groups = new Map<string, [CatalogFunction, ...CatalogFunction[]]>();

  constructor(
    catalog: CatalogRoutines,
    private readonly typeOf: (id: string) => ValueType | undefined,
    patterns: readonly string[],
  ) {
    this.builtIn = new Set(catalog.built_in);
    this.extensions = catalog.extensions ?? [];
    for (const { id, name } of catalog.types ?? []) this.types.set(name, typeOf(id) ?? TEXT);
    for (const { schema, name, left, right, result } of catalog.operators ?? []) {
      const args = (left === "0" ? [right] : [left, right]).map(typeOf);
      memo(this.operators, name, () => []).push({ schema, args, result: typeOf(result) });
    }
    for (const each of catalog.functions ?? []) {
      const key = quoteName(each.schema, each.name);
      this.groups.set(key, [each, ...(this.groups.get(key) ?? [])]);
    }
    for (const group of this.groups.values()) this.addExtensionFunction(group);
    for (const pattern of patterns) this.addUserFunctions(pattern);
  }

  /** The quoted name to call for these arguments. Undefined for a built-in function. */
  sqlNameOf(name: string, args: Value[]): string | undefined {
    const overload = this.ownOverload(this.overloadsOfBuiltIns.get(name), args)[0];
    return overload ? quoteName(overload.schema, name) : this.sqlNames.get(name);
  }

  /** Whether a list of numbers among the arguments stands for a vector. */
  takesVectors(name: string, args: Value[]): boolean {
    return this.vectorFunctions.has(name) || (this.sqlNames.has(name) && args.some(({ type }) => type?.isVector));
  }

  /** An extension's operator for these operands. `isBuiltIn` says that PostgreSQL has this sign too. */
  operatorFor(sign: string, operands: Value[], isBuiltIn: boolean): { schema: string; type?: KnownType } | undefined {
    const all = this.operators.get(sign)?.filter(({ args }) => args.length === operands.length) ?? [];
    const own = this.ownOverload(all, operands);
    const [chosen = []] = [own, ...(isBuiltIn ? [] : [fitting(all, operands), all])].filter(({ length }) => length);
    return chosen[0] && { schema: quoteName(chosen[0].schema), type: commonResult(chosen) };
  }

  /** Why a function that the database has is not among `functions`. */
  refusalOf(name: string): string | undefined {
    const group = [...this.groups.values()].find(([first]) => namesOf(first).includes(name));
    if (!group)
      return this.builtIn.has(name)
        ? "The database has it, but select allows only a list of built-in functions."
        : undefined;
    return group.some(({ volatility }) => volatility === "v")
      ? "The database has it, but it is VOLATILE. The source's `functions` setting allows only IMMUTABLE or STABLE ones."
      : "The database has it. The operator can allow it in the source's `functions` setting.";
  }

  /** The overloads that the database would prefer to a built-in one: some argument has exactly the declared type. */
  private ownOverload(overloads: Overload[] = [], args: Value[]): Overload[] {
    const isOwnType = (type: ValueType | undefined) =>
      [...this.types.values()].some(({ native }) => native === type?.native);
    return fitting(overloads, args).filter(
      (each) =>
        args.some((arg, index) => isOwnType(each.args[index]) && isExactly(arg, each.args[index])) ||
        (each.args.every(isPlainText) && args.some(({ type }) => type?.type === "text") && !args.some(isNumber)),
    );
  }

  private overloadOf = ({ schema, args, result }: CatalogFunction): Overload => ({
    schema,
    args: args.map(this.typeOf),
    result: this.typeOf(result),
  });

  private add(name: string, group: [CatalogFunction, ...CatalogFunction[]], traits: Partial<SqlFunction>): void {
    const [first] = group;
    const overloads = group.map(this.overloadOf);
    const gives = (given: Value[]) => commonResult(overloads) ?? commonResult(fitting(overloads, given));
    const hasSameColumns = group.every(({ columns }) => isDeepStrictEqual(columns, first.columns));
    const columns = (hasSameColumns && first.columns) || undefined;
    const isAggregate = group.some(({ kind }) => kind === "a");
    // Some are both an aggregate of one argument and a plain function of several, as `st_union` is.
    const isScalarFor = (count: number) => !group.some(({ kind, args }) => kind === "a" && args.length === count);
    this.functions.set(name, {
      kind: isAggregate ? "aggregate" : kindOf(first),
      gives,
      columns,
      isScalarFor,
      ...traits,
    });
    this.sqlNames.set(name, quoteName(first.schema, first.name));
    const args = overloads.flatMap((each) => each.args);
    if (args.some((type) => type?.isVector) && !args.some((type) => type?.element)) this.vectorFunctions.add(name);
  }

  private addExtensionFunction(group: [CatalogFunction, ...CatalogFunction[]]): void {
    const [{ schema, name }] = group;
    const isPure = ({ extension, volatility }: CatalogFunction) =>
      extension && (volatility === "i" || (volatility === "s" && PURE_THOUGH_STABLE.includes(name)));
    const builtIn = POSTGRES_FUNCTIONS.get(name);
    if (builtIn && group.some(isPure)) {
      const overloads = group.filter(isPure).map(this.overloadOf);
      this.overloadsOfBuiltIns.set(name, overloads);
      const own = (args: Value[]) => this.ownOverload(overloads, args);
      const gives = (args: Value[]) => (own(args).length ? commonResult(own(args)) : resultTypeOf(builtIn, args));
      this.functions.set(name, { ...builtIn, gives });
    }
    // A call by name could reach any function of the group.
    if (!group.every(isPure)) return;
    for (const each of builtIn ? [`${schema}.${name}`] : [name, `${schema}.${name}`])
      this.add(each, group, { isIndexable: true });
  }

  private addUserFunctions(pattern: string): void {
    const isMeant = ({ schema, name, visible }: CatalogFunction) =>
      pattern.includes(".") ? matchesGlob(pattern, `${schema}.${name}`) : visible && matchesGlob(pattern, name);
    const isNotOfExtension = (group: CatalogFunction[]) =>
      !pattern.includes("*") || group.some(({ extension }) => !extension);
    const groups = [...this.groups.values()].filter((group) => isMeant(group[0]) && isNotOfExtension(group));
    if (groups.length === 0) {
      const known = [...this.groups.values()].flatMap(([each]) =>
        each.extension ? [] : `${each.schema}.${each.name}`,
      );
      throw new ConfigError(
        `functions: the database has no function ${quote(pattern)}.${suggestFrom(pattern, known, "Functions")}`,
      );
    }
    for (const group of groups) {
      const [first] = group;
      const qualified = `${first.schema}.${first.name}`;
      if (group.some(({ volatility }) => volatility === "v"))
        throw new ConfigError(
          `functions: ${quote(qualified)} is VOLATILE, so it may write or wait. If it only reads, declare it STABLE.`,
        );
      const isFree = (name: string) => !this.functions.has(name);
      const names = namesOf(first).filter((name) => name.includes(".") || isFree(name));
      for (const name of names) this.add(name, group, { isUserDefined: true });
      const shown = first.visible && names.length > 1 ? first.name : qualified;
      for (const { signature } of group)
        if (!this.userFunctions.includes(shown + signature)) this.userFunctions.push(shown + signature);
    }
  }
}

/** As a query writes them. The parser's function names are folded to lower case. */
const namesOf = ({ schema, name, visible }: CatalogFunction): string[] =>
  [...(visible ? [name] : []), `${schema}.${name}`].map((each) => each.toLowerCase());
