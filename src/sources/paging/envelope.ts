// What a reply says of the list in it.

import { asBoolean, type Fields, isRecord, ownValue } from "../../base/json.js";
import { byConvention, HEADERS, namesItems, namesNextPage, REPLY, squashed } from "./conventions.js";

export interface Reply {
  data: unknown;
  headers?: Headers;
  status?: number;
}

export interface Fact {
  name: string;
  path: string[];
  value: unknown;
}

const MAX_DEPTH = 3;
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

/** Reads `links: [{ rel: "next", href }]` as if it were `next`. */
function unlisted(fact: Fact): Fact {
  const links = squashed(fact.name) === "links" && Array.isArray(fact.value) ? fact.value.filter(isRecord) : [];
  const next = links.find(({ rel, relation }) => (rel ?? relation) === "next");
  return next ? { ...fact, name: "next", value: next.href ?? next.url } : fact;
}

const leadsOn = ({ name, value }: Fact) =>
  namesNextPage(name) && !isBlank(value) && typeof value !== "object" && !(Number(value) <= 0);

/** The facts that stand around a list. */
export class Envelope {
  private readonly facts: Fact[];

  constructor(
    private readonly reply: Reply,
    itemsPath: string[],
  ) {
    const leadsToItems = ({ path }: Fact) => path.every((name, index) => itemsPath[index] === name);
    const opens = (fact: Fact) => leadsToItems(fact) || REPLY.facts.includes(squashed(fact.name));
    const near = isRecord(reply.data) ? factsIn(reply.data, opens).map(unlisted) : [];
    // Any other table may be about something else. So it can say that more follow, but never that none do.
    const far = near
      .flatMap(({ value, path }) => (isRecord(value) ? factsIn(value, () => false, path) : []))
      .filter((fact) => leadsOn(fact) || (fact.value === true && /^has(more|next)/.test(squashed(fact.name))));
    this.facts = [...near, ...far];
  }

  /** A value that stands for a next page, whether or not it is known how to ask with it. */
  get pointer(): Fact | undefined {
    return this.facts.find(leadsOn);
  }

  /** The number that the reply repeats under an input's name. */
  echoOf(input: string): number | undefined {
    return this.count([squashed(input)]);
  }

  /** The next page's URL in a `Link` header. Null where the header has other pages, but no next one. */
  get link(): string | null | undefined {
    const links = [...(this.reply.headers?.get("link") ?? "").matchAll(/<([^>]*)>([^<]*)/g)];
    const having = (relation: string) =>
      links.find(([, , attributes = ""]) =>
        new RegExp(`rel\\s*=\\s*("([^"]*\\s)?(${relation})(\\s[^"]*)?"|(${relation})\\b)`, "i").test(attributes),
      );
    return having("next")?.[1] ?? (having("prev|previous|first|last") ? null : undefined);
  }

  /** The next page's URL in the body, or a place for one that is empty. */
  get url(): Fact | undefined {
    const facts = this.facts.map((fact) =>
      /^(href|url|link)$/.test(fact.name) && fact.path.at(-2) === "next" ? { ...fact, name: "next" } : fact,
    );
    return byConvention(
      facts.filter(({ value }) => isUrl(value)),
      REPLY.url,
    );
  }

  /** Whether a place for the next page's URL or token is there, and empty. */
  get saysLast(): boolean {
    const places = this.facts.filter(
      ({ name }) => squashed(name).includes("next") && [...REPLY.url, ...REPLY.cursor].includes(squashed(name)),
    );
    return places.length > 0 && places.every(({ value }) => value === null || value === "" || value === false);
  }

  /** A token for the next page, which may be empty. A number under a loose name is an echo of the request. */
  get cursor(): Fact | undefined {
    const header = HEADERS.cursor.find((name) => this.reply.headers?.has(name));
    if (header) return { name: header, path: [], value: this.reply.headers?.get(header) };
    const isToken = ({ name, value }: Fact) =>
      value === null ||
      typeof value === "string" ||
      (typeof value !== "boolean" && typeof value !== "object" && /next|last|cursor/i.test(name));
    return byConvention(this.facts.filter(isToken), REPLY.cursor);
  }

  get more(): boolean | undefined {
    const flags = this.facts.filter(({ value }) => typeof value === "boolean");
    const header = HEADERS.more.map((name) => this.reply.headers?.get(name)).find(Boolean);
    const more = byConvention(
      this.facts.filter(({ value }) => asBoolean(value) !== undefined),
      REPLY.more,
    );
    const last = byConvention(flags, REPLY.last);
    if (more || last) return more ? asBoolean(more.value) : last?.value === false;
    return header ? header === "true" : undefined;
  }

  /** A record with an id has a `total` of its own, such as a price. */
  get total(): number | undefined {
    const header = HEADERS.total
      .map((name) => asCount(this.reply.headers?.get(name)))
      .find((count) => count !== undefined);
    const isOneRecord = this.facts.some(({ path }) => path.join() === "id");
    return header ?? this.count(isOneRecord ? FULL_TOTALS : REPLY.total);
  }

  /** Under the bare name, some APIs count only the page. */
  get hasPlainTotal(): boolean {
    const isNamedInFull = this.count(FULL_TOTALS) !== undefined;
    return !isNamedInFull && !HEADERS.total.some((name) => this.reply.headers?.has(name));
  }

  /** Either of all the items or of this page's, so it can tell that more follow but never that none do. */
  get looseTotal(): number | undefined {
    return this.count(["count"]);
  }

  get pages(): number | undefined {
    return this.count(REPLY.pages);
  }

  get page(): number | undefined {
    return this.count(REPLY.page);
  }

  private count(names: string[]): number | undefined {
    return asCount(
      byConvention(
        this.facts.filter(({ value }) => asCount(value) !== undefined),
        names,
      )?.value,
    );
  }
}
