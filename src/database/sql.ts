// SQL fragments. Values are always bound as parameters, and wrapper classes carry options for the driver.

import { memo } from "../base/memo.js";

/** A SQL fragment. Anything interpolated that is not itself `Sql` becomes a bound parameter. */
export class Sql {
  constructor(
    readonly texts: readonly string[],
    readonly values: readonly unknown[],
  ) {}

  /** `onFragment` gets the offsets of each fragment in the text, inner fragments first. */
  compile(
    placeholder: (position: number) => string,
    onFragment?: (fragment: Sql, start: number, end: number) => void,
  ): { text: string; params: unknown[] } {
    const params: unknown[] = [];
    const shared = placeholder(1) === placeholder(2) ? undefined : new Map<Sql, string>();
    let text = "";
    const append = (fragment: Sql) => {
      const { texts, values } = fragment;
      const start = text.length;
      if (shared && fragment instanceof SharedParam)
        text += memo(shared, fragment, () => placeholder(params.push(values[0])));
      else
        texts.forEach((part, index) => {
          text += part;
          if (index >= values.length) return;
          const value = values[index];
          if (value instanceof Sql) append(value);
          else text += placeholder(params.push(value));
        });
      onFragment?.(fragment, start, text.length);
    };
    append(this);
    return { text, params };
  }
}

/** A value that is bound once and reused wherever it appears, if the engine numbers its parameters. */
export class SharedParam extends Sql {
  constructor(value: unknown) {
    super([""], [value]);
  }
}

/** A fragment with the offset of the text that it came from in a script's query, for error positions. */
export class Positioned extends Sql {
  constructor(
    fragment: Sql,
    readonly at: number,
  ) {
    super([""], [fragment]);
  }
}

/** A query that a script wrote. The driver runs it read-only. */
export class ScriptQuery extends Sql {
  constructor(statement: Sql) {
    super([""], [statement]);
  }
}

/**
 * A statement that finds one row by its key. It is fast, and one plan suits all values, so it may be prepared or
 * batched.
 */
export class KeyLookup extends Sql {
  constructor(statement: Sql) {
    super([""], [statement]);
  }
}

/**
 * One statement of the application's own. The driver binds and decodes its values in its usual way, and answers with one
 * row, whose one value is the whole result.
 */
export class OwnStatement extends Sql {
  constructor(readonly query: { text: string; values: unknown[]; rowMode?: "array"; types?: unknown }) {
    super([query.text], []);
  }
}

export function ownStatementIn(statement: unknown): OwnStatement | undefined {
  if (statement instanceof WithSettings || statement instanceof ScriptQuery) return ownStatementIn(statement.values[0]);
  return statement instanceof OwnStatement ? statement : undefined;
}

/** A call of a user's function, which could read any table. */
export class ReadsAnyTable extends Sql {
  constructor(call: Sql) {
    super([""], [call]);
  }
}

export const readsAnyTable = (fragment: unknown): boolean =>
  fragment instanceof ReadsAnyTable || (fragment instanceof Sql && fragment.values.some(readsAnyTable));

/** A parameter with no cast, which takes the type of the column that it is stored in. */
export class UntypedParam extends Sql {
  constructor(value: unknown) {
    super([""], [value]);
  }
}

export const isKeyLookup = (statement: unknown): boolean =>
  statement instanceof KeyLookup ||
  ((statement instanceof WithSettings || statement instanceof ScriptQuery) && isKeyLookup(statement.values[0]));

export const isScriptQuery = (statement: unknown): boolean =>
  statement instanceof ScriptQuery || (statement instanceof WithSettings && isScriptQuery(statement.values[0]));

/** A fragment with a label, by which the tables that a statement reads can be found. */
export class Labelled<Label> extends Sql {
  constructor(
    fragment: Sql,
    readonly label: Label,
  ) {
    super(fragment.texts, fragment.values);
  }
}

/** Settings for one transaction by name, such as `role` or `request.jwt.claims`. */
export type SessionSettings = ReadonlyMap<string, string>;

/** A statement that runs under exactly these settings, whatever ran before it on its connection. */
export class WithSettings extends Sql {
  constructor(
    statement: Sql,
    readonly sessionSettings: SessionSettings,
  ) {
    super([""], [statement]);
  }
}

export function labelsIn<Label>(statement: Sql, found = new Set<Label>()): Set<Label> {
  if (statement instanceof Labelled) found.add(statement.label);
  for (const value of statement.values) if (value instanceof Sql) labelsIn(value, found);
  return found;
}

export const sql = (texts: TemplateStringsArray, ...values: unknown[]): Sql => new Sql(texts, values);

/** Unescaped SQL text. Never pass it text from a script. */
export const raw = (text: string): Sql => new Sql([text], []);

export const quoteName = (...parts: string[]): string =>
  parts.map((part) => `"${part.includes('"') ? part.replaceAll('"', '""') : part}"`).join(".");

export const identifier = (...parts: string[]): Sql => raw(quoteName(...parts));

export const EMPTY = raw("");
export const TRUE = raw("(1 = 1)");
export const FALSE = raw("(1 = 0)");

export const join = (items: readonly unknown[], separator = ", "): Sql =>
  new Sql(
    items.map((_, index) => (index ? separator : "")),
    items,
  );

// Balanced, because SQLite limits how deep an expression may be.
function combine(conditions: readonly Sql[], word: string, ofNone: Sql): Sql {
  if (conditions.length <= 1) return conditions[0] ?? ofNone;
  const half = conditions.length >> 1;
  const halves = [conditions.slice(0, half), conditions.slice(half)].map((each) => combine(each, word, ofNone));
  return sql`(${join(halves, ` ${word} `)})`;
}

export const allOf = (conditions: readonly Sql[]): Sql =>
  combine(
    conditions.filter((each) => each !== TRUE),
    "AND",
    TRUE,
  );

export const anyOf = (conditions: readonly Sql[]): Sql => combine(conditions, "OR", FALSE);
