import { memo } from "../base/memo.js";

/** A piece of SQL. Anything interpolated that is not itself `Sql` becomes a bound parameter. */
export class Sql {
  constructor(
    readonly texts: readonly string[],
    readonly values: readonly unknown[],
  ) {}

  /** `onPiece` is told where each piece ends, the inner ones first. */
  compile(
    placeholder: (position: number) => string,
    onPiece?: (piece: Sql, start: number, end: number) => void,
  ): { text: string; params: unknown[] } {
    const params: unknown[] = [];
    const shared = placeholder(1) === placeholder(2) ? undefined : new Map<Sql, string>();
    let text = "";
    const append = (piece: Sql) => {
      const { texts, values } = piece;
      const start = text.length;
      if (shared && piece instanceof Shared) text += memo(shared, piece, () => placeholder(params.push(values[0])));
      else
        texts.forEach((part, index) => {
          text += part;
          if (index >= values.length) return;
          const value = values[index];
          if (value instanceof Sql) append(value);
          else text += placeholder(params.push(value));
        });
      onPiece?.(piece, start, text.length);
    };
    append(this);
    return { text, params };
  }
}

/** A value that is one parameter wherever it stands, where parameters have numbers. */
export class Shared extends Sql {
  constructor(value: unknown) {
    super([""], [value]);
  }
}

/** A piece that was printed for the part of a script's query at this offset. */
export class Placed extends Sql {
  constructor(
    piece: Sql,
    readonly at: number,
  ) {
    super([""], [piece]);
  }
}

/** A script's own query. The database lets it write nothing, and one fetch of its rows takes at most this many bytes. */
export class Confined extends Sql {
  constructor(
    statement: Sql,
    readonly mostBytes: number,
  ) {
    super([""], [statement]);
  }
}

/** A statement that starts from one row, by its key. It is quick, and one plan suits all its values. */
export class Routine extends Sql {
  constructor(statement: Sql) {
    super([""], [statement]);
  }
}

/** A parameter that takes the type of the column that it is stored in. */
export class Untyped extends Sql {
  constructor(value: unknown) {
    super([""], [value]);
  }
}

export const isRoutine = (statement: unknown): boolean =>
  statement instanceof Routine ||
  ((statement instanceof Guised || statement instanceof Confined) && isRoutine(statement.values[0]));

export function confinementOf(statement: unknown): Confined | undefined {
  if (statement instanceof Guised) return confinementOf(statement.values[0]);
  return statement instanceof Confined ? statement : undefined;
}

/** A piece of SQL that says what it stands for, so that a statement can be asked what it reads. */
export class Labelled<Label> extends Sql {
  constructor(
    piece: Sql,
    readonly label: Label,
  ) {
    super(piece.texts, piece.values);
  }
}

/** PostgreSQL settings by name, among them perhaps `role`. */
export type Guise = ReadonlyMap<string, string>;

/** A statement that runs under these settings and no others, whatever ran before it on its connection. */
export class Guised extends Sql {
  constructor(
    statement: Sql,
    readonly guise: Guise,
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

/** Only for text that the program itself wrote. */
export const raw = (text: string): Sql => new Sql([text], []);

export const quoteName = (...parts: string[]): string =>
  parts.map((part) => `"${part.replaceAll('"', '""')}"`).join(".");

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
