// What a reply says of the list in it.

import { asBoolean, type Fields, isRecord, ownValue } from "../../base/json.js";
import { byConvention, HEADERS, namesItems, namesNextPage, REPLY, squashed } from "./conventions.js";

export interface Reply {
  data: unknown;
  headers?: Headers;
  status?: number;
  warning?: string;
}

export interface Fact {
  name: string;
  path: string[];
  value: unknown;
}

const MAX_DEPTH = 3;
const NEXT_NAMES = [...REPLY.url, ...REPLY.cursor];
const FULL_TOTALS = REPLY.total.filter((name) => name !== "total");

/** A path may be written with dots though a key holds one, as `@odata.nextLink` does. */
export function valueIn(root: unknown, path: string[]): unknown {
  if (path.length === 0) return root;
  if (Array.isArray(root)) return valueIn(root[Number(path[0])], path.slice(1));
  if (!isRecord(root)) return undefined;
  const length = path.findIndex((_, index) => Object.hasOwn(root, path.slice(0, index + 1).join("."))) + 1;
  return length ? valueIn(ownValue(root, path.slice(0, length).join(".")), path.slice(length)) : undefined;
}

function factsIn(record: Fields, opens: (fact: Fact) => boolean, path: string[] = []): Fact[] {
  return Object.entries(record).flatMap(([name, value]) => {
    const fact = { name, value, path: [...path, name] };
    return isRecord(value) && path.length < MAX_DEPTH && opens(fact) ? factsIn(value, opens, fact.path) : fact;
  });
}

export const isBlank = (value: unknown): boolean =>
  value === undefined || value === null || value === "" || value === false;

/** Where the one list of a reply is, or all that it could be. `promised` is the only list that its schema has, if so. */
export function listsIn(data: unknown, promised?: string): string[][] {
  if (!isRecord(data)) return Array.isArray(data) ? [[]] : [];
  const isAside = ({ name }: Fact) => REPLY.aside.includes(squashed(name));
  const all = factsIn(data, (fact) => !isAside(fact)).filter(({ value }) => Array.isArray(value));
  const lists = all.filter((fact) => !isAside(fact));
  const atTop = lists.filter(({ path }) => path.length === 1);
  // Beside a list at the top, `data.items` may be the one that is meant, but `facets.values` is not.
  const named = lists.filter(({ name, path }) => (atTop.length ? path.every(namesItems) : namesItems(name)));
  // A list of `links` may be all that an operation is for. One of `errors` is that only if its schema says so.
  const possible = all.filter(({ name }) => !/^(errors|warnings)$/i.test(name) || name === promised);
  const isAlone = Object.keys(data).length === 1 || possible.some(({ value }) => (value as unknown[]).length);
  const only = isAlone ? possible : [];
  const chosen = [named, atTop].find((each) => each.length === 1) ?? (lists.length ? lists : only);
  return chosen.map(({ path }) => path);
}

export const asCount = (value: unknown): number | undefined =>
  /^\d+$/.test(String(value)) ? Number(value) : undefined;
const isUrl = (value: unknown): value is string =>
  typeof value === "string" &&
  /^(https?:\/\/|\/[^/]|\?)/.test(value) &&
  (value[0] !== "/" || /[?/]/.test(value.slice(1)));

/** Reads `links: [{ rel: "next", href }]` and `next: { href }` as if they were `next`. */
function unlisted(fact: Fact): Fact {
  if (/^(href|url|link)$/.test(fact.name) && fact.path.at(-2) === "next") return { ...fact, name: "next" };
  const links = squashed(fact.name) === "links" && Array.isArray(fact.value) ? fact.value.filter(isRecord) : [];
  const next = links.find(({ rel, relation }) => (rel ?? relation) === "next");
  const key = next && "href" in next ? "href" : "url";
  return next ? { name: "next", value: next[key], path: [...fact.path, String(links.indexOf(next)), key] } : fact;
}

const leadsOn = ({ name, value }: Fact) =>
  namesNextPage(name) && !isBlank(value) && typeof value !== "object" && !(Number(value) <= 0);

/** The next page's URL in a `Link` header. Null where the header has other pages, but no next one. */
function linkIn(header: string): string | null | undefined {
  const links = [...header.matchAll(/<([^>]*)>[^<]*?rel\s*=\s*(?:"([^"]*)"|(\w+))/gi)];
  const having = (relation: RegExp) => links.find(([, , quoted, bare]) => relation.test(quoted ?? bare ?? ""));
  return having(/(^|\s)next(\s|$)/i)?.[1] ?? (having(/\b(prev|previous|first|last)\b/i) ? null : undefined);
}

/** A number under a loose name is an echo of the request. */
const isToken = ({ name, value }: Fact) =>
  value === null || typeof value === "string" || (/number|bigint/.test(typeof value) && /next|last|cursor/i.test(name));

/** The facts that stand around a list, and what the conventions make of them. */
export function envelopeOf({ data, headers }: Reply, itemsPath: string[]) {
  const leadsToItems = ({ path }: Fact) => path.every((name, index) => itemsPath[index] === name);
  const opens = (fact: Fact) => leadsToItems(fact) || REPLY.facts.includes(squashed(fact.name));
  const near = isRecord(data) ? factsIn(data, opens).map(unlisted) : [];
  // Any other table may be about something else. So it can say that more follow, but never that none do.
  const far = near
    .flatMap(({ value, path }) => (isRecord(value) ? factsIn(value, () => false, path) : []))
    .filter((fact) => leadsOn(fact) || (fact.value === true && /^has(more|next)/.test(squashed(fact.name))));
  const sent = Object.entries(HEADERS).flatMap(([name, keys]) =>
    keys.filter((key) => headers?.has(key)).map((key) => ({ name, path: ["header", key], value: headers?.get(key) })),
  );
  const facts: Fact[] = [...sent, ...near, ...far];
  const find = (names: string[], test: (fact: Fact) => unknown) => byConvention(facts.filter(test), names);
  const count = (names: string[]) => asCount(find(names, ({ value }) => asCount(value) !== undefined)?.value);
  const link = linkIn(headers?.get("link") ?? "");
  const inHeader = (name = "") => (name === "link" ? link : headers && new Map(headers).get(name));
  const pointers = facts.filter(({ name }) => /next/i.test(name) && NEXT_NAMES.includes(squashed(name)));
  const more = find(REPLY.more, ({ value }) => asBoolean(value) !== undefined);
  const last = find(REPLY.last, ({ value }) => typeof value === "boolean");
  return {
    link,
    url: find(REPLY.url, ({ value }) => isUrl(value)),
    /** A token for the next page, which may be empty. */
    cursor: find(REPLY.cursor, isToken),
    /** A value that stands for a next page, whether or not it is known how to ask with it. */
    pointer: facts.find(leadsOn),
    /** A place for the next page's URL or token is there, and empty. */
    saysLast: pointers.length > 0 && pointers.every(({ value }) => isBlank(value)),
    more: more ? asBoolean(more.value) : last && !last.value,
    // A record with an id has a `total` of its own, such as a price.
    total: count(facts.some(({ path }) => path.join() === "id") ? FULL_TOTALS : REPLY.total),
    /** Either of all the items or of this page's, so it can tell that more follow but never that none do. */
    looseTotal: count(["count"]),
    pages: count(REPLY.pages),
    page: count(REPLY.page),
    /** Text of no known meaning, which could be a token. */
    otherText: near.find(({ name, value }) => typeof value === "string" && !REPLY.plain.includes(squashed(name))),
    /** The number that the reply repeats under an input's name. */
    echoOf: (input: string) => count([squashed(input.replace(/^.*\./, ""))]),
    /** The value at a path of `paging`, which may be `header.NAME`. */
    at: (path: string) => inHeader(/^header\.(.*)/.exec(path.toLowerCase())?.[1]) || valueIn(data, path.split(".")),
  };
}

export type Envelope = ReturnType<typeof envelopeOf>;
