/** A piece of SQL. Anything interpolated that is not itself `Sql` becomes a bound parameter. */
export class Sql {
  constructor(
    readonly texts: readonly string[],
    readonly values: readonly unknown[],
  ) {}

  compile(placeholder: (position: number) => string): { text: string; params: unknown[] } {
    const params: unknown[] = [];
    let text = "";
    const append = ({ texts, values }: Sql) => {
      texts.forEach((part, index) => {
        text += part;
        if (index >= values.length) return;
        const value = values[index];
        if (value instanceof Sql) append(value);
        else text += placeholder(params.push(value));
      });
    };
    append(this);
    return { text, params };
  }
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
