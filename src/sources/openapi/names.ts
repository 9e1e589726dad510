// Gives operations and parameters their Lua names.

import { type Fields, isRecord } from "../../base/json.js";
import {
  distinctNames,
  formerSnakeCase,
  isLuaName,
  snakeCase,
  unmarkedWords,
  unusedName,
  words,
} from "../../base/names.js";
import { dereference } from "./bundle.js";

export const CLASSIC_METHODS = ["get", "head", "post", "put", "patch", "delete", "options"];

const SIGNS: Record<string, string> = { "<": "lt", "<=": "lte", ">": "gt", ">=": "gte", "!": "not", "!=": "not" };

export const textOf = (value: unknown): string | undefined =>
  typeof value === "string" && value.trim() ? value.trim() : undefined;

const CURRENT = { split: words, spell: snakeCase };
const FORMER = { split: unmarkedWords, spell: formerSnakeCase };

/** `tag.operation`. */
export function nameOf(method: string, path: string, operation: Fields, { split, spell } = CURRENT): string {
  const segments = path.split("/").filter(Boolean);
  const plain = segments.filter((segment) => !/^v?\d+([._]\d+)*((alpha|beta)\d*)?$/i.test(segment));
  const tag = textOf([operation.tags].flat()[0]) ?? plain.find((segment) => !segment.startsWith("{")) ?? "root";
  const fallback = `${method} ${plain.map((segment) => segment.replace("{", "by {")).join(" ")}`;
  const [tagWords, idWords] = [split(tag), split(textOf(operation.operationId) ?? fallback)];
  const repeatsTag = idWords.length > tagWords.length && tagWords.every((word, index) => idWords[index] === word);
  return `${spell(tag)}.${spell(idWords.slice(repeatsTag ? tagWords.length : 0).join("_"))}`;
}

export const routeOf = (method: string, path: string): string => `${path} ${method.toUpperCase()}`;

/**
 * The names that operations have, by route, when only the main file and the classic methods are read. Released scripts
 * use them, so they stay valid and no other operation may take one.
 */
export function plainNames(document: Fields): Map<string, string> {
  const operations = Object.entries(dereference(document, document.paths)).flatMap(([path, entry]) =>
    (path.startsWith("x-") ? [] : CLASSIC_METHODS).flatMap((method) => {
      const operation = dereference(document, entry)[method];
      return isRecord(operation) ? { route: routeOf(method, path), name: nameOf(method, path, operation, FORMER) } : [];
    }),
  );
  const names = distinctNames(
    operations,
    ({ route }) => route,
    ({ name }) => name,
  );
  return new Map([...names].map(([{ route }, name]) => [route, name]));
}

/** Gives each parameter its key. One such as `Date<` is `date_lt`, and `alias` is its name without the sign. */
export function keysOf(parameters: { name: string; place: string }[]): { key: string; alias: string }[] {
  const assign = (spell: (name: string) => string) => {
    const keys = new Set(["body"]);
    return parameters.map(({ name, place }) => {
      const plain = isLuaName(name) ? name : spell(name);
      const key = unusedName(keys.has(plain) ? `${plain}_${place}` : plain, keys);
      keys.add(key);
      return key;
    });
  };
  const aliases = assign(formerSnakeCase);
  const keys = assign((name) => snakeCase(name.replace(/[<>!]=?$/, (sign) => ` ${SIGNS[sign]}`)));
  return keys.map((key, index) => ({ key, alias: aliases[index] ?? key }));
}

/**
 * FastAPI makes an id of a function's name, the path and the method. Such an operation also answers to the function's
 * name alone, unless another operation has or wants that.
 */
export function shortNamesOf<T extends { name: string; alias?: string; id?: string; method: string; path: string }>(
  operations: T[],
): Map<T, string> {
  const wanted = operations.flatMap((operation): [T, string][] => {
    const { name, id = "", method, path } = operation;
    const suffix = `${path.replace(/\W/g, "_")}_${method.toLowerCase()}`;
    return id.length > suffix.length && id.endsWith(suffix)
      ? [[operation, `${name.split(".", 1)}.${snakeCase(id.slice(0, -suffix.length))}`]]
      : [];
  });
  const uses = new Map<string | undefined, number>();
  for (const name of [...operations.flatMap((each) => [each.name, each.alias]), ...wanted.map(([, short]) => short)])
    uses.set(name, (uses.get(name) ?? 0) + 1);
  return new Map(wanted.filter(([, short]) => uses.get(short) === 1));
}
