// Turns names from databases and APIs into names that a Lua script can write, and matches them against globs.

const KEYWORDS = new Set(
  "and break do else elseif end false for function goto if in local nil not or repeat return then true until while".split(
    " ",
  ),
);

export const isLuaName = (name: string): boolean => /^[A-Za-z_]\w*$/.test(name) && !KEYWORDS.has(name);

const withoutMarks = (text: string) => text.normalize("NFKD").replace(/\p{M}/gu, "");

/** In other scripts a mark makes another letter, as in バ and パ, or in и and й. */
const LATIN_WITH_MARKS = /^[\p{Script=Latin}\p{Script=Common}][\p{Script=Latin}\p{Script=Common}\p{M}]*$/u;

const withoutLatinMarks = (text: string) =>
  text
    .normalize("NFC")
    .replace(/\P{M}\p{M}*/gu, (letter) =>
      LATIN_WITH_MARKS.test(letter.normalize("NFKD")) ? withoutMarks(letter) : letter,
    );

function splitWords(name: string): string[] {
  return name
    .replace(/(\p{Lu}{2,})s(?!\p{Ll})/gu, "$1S")
    .replace(/([\p{Ll}\d])(\p{Lu})/gu, "$1 $2")
    .replace(/(\p{Lu})(\p{Lu}\p{Ll})/gu, "$1 $2")
    .toLowerCase()
    .normalize("NFC")
    .split(/[^\p{L}\p{M}\d]+/u)
    .filter(Boolean);
}

/** The lower-case words of an identifier in any style: `CustomerID` gives `customer`, `id`. */
export const words = (name: string): string[] => splitWords(withoutLatinMarks(name));

/** Like `words`, with the marks of every script removed. */
export const unmarkedWords = (name: string): string[] => splitWords(withoutMarks(name));

function joinWords(parts: string[]): string {
  const joined = parts.join("_").replaceAll("ß", "ss") || "unnamed";
  if (/^\d/.test(joined)) return `_${joined}`;
  return KEYWORDS.has(joined) ? `${joined}_` : joined;
}

/** A snake_case name. One in a script other than Latin keeps its letters, and is written `["…"]` in Lua. */
export const snakeCase = (name: string): string => joinWords(words(name));

/** The name that earlier releases made, which removed the marks of every script. Their scripts still use it. */
export const formerSnakeCase = (name: string): string => joinWords(unmarkedWords(name));

/** A map by name that also finds an item by its former name. */
export class NameMap<T extends { formerName?: string }> extends Map<string, T> {
  private hasFormerNames: boolean | undefined;

  override set(name: string, item: T): this {
    this.hasFormerNames = undefined;
    return super.set(name, item);
  }

  override get(name: string): T | undefined {
    this.hasFormerNames ??= [...this.values()].some(({ formerName }) => formerName);
    return (
      super.get(name) ?? (this.hasFormerNames ? [...this.values()].find((item) => item.formerName === name) : undefined)
    );
  }

  override has(name: string): boolean {
    return this.get(name) !== undefined;
  }
}

export function unusedName(wanted: string, taken: { has(name: string): boolean }): string {
  let name = wanted;
  for (let suffix = 2; taken.has(name); suffix++) name = `${wanted}_${suffix}`;
  return name;
}

export const compareText = (a: string, b: string): number => (a < b ? -1 : a > b ? 1 : 0);

/**
 * Gives each item a distinct name, whatever order they come in.
 * In a clash, the item already spelled that way keeps the name and the others are numbered.
 */
export function distinctNames<T>(
  items: readonly T[],
  spelling: (item: T) => string,
  wanted: (item: T) => string = (item) => snakeCase(spelling(item)),
): Map<T, string> {
  const ranked = items
    .map((item) => ({ item, original: spelling(item), name: wanted(item) }))
    .sort(
      (a, b) => Number(b.original === b.name) - Number(a.original === a.name) || compareText(a.original, b.original),
    );
  const taken = new Set<string>();
  const clashing = ranked.filter(({ name }) => taken.has(name) || !taken.add(name));
  for (const entry of clashing) {
    entry.name = unusedName(entry.name, taken);
    taken.add(entry.name);
  }
  const names = new Map(ranked.map(({ item, name }) => [item, name]));
  return new Map(items.map((item) => [item, names.get(item) ?? ""]));
}

const globs = new Map<string, RegExp>();
const MAX_GLOBS = 2000;

/** `*` stands for any run of characters. A pattern also matches everything in the namespace that it names. */
export function matchesGlob(pattern: string, name: string): boolean {
  let expression = globs.get(pattern);
  if (!expression) {
    if (globs.size >= MAX_GLOBS) globs.clear();
    const parts = pattern.split(/\*+/).map((part) => part.replace(/[.+?^${}()|[\]\\]/g, "\\$&"));
    expression = new RegExp(`^${parts.join(".*")}(\\..*)?$`);
    globs.set(pattern, expression);
  }
  return expression.test(name);
}

export const namespaceOf = (path: string): string => path.slice(0, path.lastIndexOf("."));

/** Lower-cases first, so that both Greek sigmas, and `ß` and `ss`, compare equal. */
export const foldCase = (text: string): string => text.toLowerCase().toUpperCase();
