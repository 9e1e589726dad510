import { CallError } from "../../base/errors.js";
import { digestOf, type Fields, isRecord, own } from "../../base/json.js";
import { listed, quote } from "../../base/suggest.js";
import { alternativesOf, type Shape } from "../../catalog/shape.js";
import type { Declared } from "./config.js";
import { byConvention, REPLY } from "./conventions.js";
import { type Envelope, isBlank, type Reply, valueIn } from "./envelope.js";
import { givenFor, type Input, pagingInputs } from "./inputs.js";

/** How to ask for the next page. `by` is the way that the walk then keeps to. */
export type Onward =
  | { by: "link" | "url"; url: string }
  | { by: "cursor" | "lastId" | "offset" | "page"; input: string; value: unknown; isProbe?: boolean }
  | { fault: string };

export interface Progress {
  /** How many items have been given. */
  given: number;
  /** How many came before the first of those. Absent when the script began at a place that does not tell. */
  skipped?: number;
  /** Of the latest page's items, and of its first and last. */
  digest: string;
  head: string;
  tail: string;
  size: number;
}

interface Facts {
  call: string;
  declared: Declared | false | undefined;
  inputs: Input[];
  output: Shape | undefined;
  /** What this page was asked for with. */
  values: Fields;
  reply: Reply;
  envelope: Envelope;
  followsUrls: boolean;
  items: unknown[];
  before: (Progress & { onward: Onward }) | undefined;
}

const asNumber = (value: unknown) => (/^\d+$/.test(String(value)) ? Number(value) : undefined);

const lacking = (path: string): Onward => ({ fault: `has no ${quote(path)}, which \`paging\` names.` });

const promisesToken = (shape: Shape | undefined, depth = 0): boolean =>
  (shape ? alternativesOf(shape) : []).some(
    ({ fields = [] }) =>
      !!byConvention(
        [...fields],
        [...REPLY.cursor, ...REPLY.url].filter((name) => name.includes("next")),
      ) ||
      (depth < 1 && fields.some((field) => promisesToken(field.shape, depth + 1))),
  );

/** What tells items apart. Ids are best, since a field such as a signed URL differs each time. */
function marksOf(items: unknown[]): unknown[] {
  const ids = items.map((item) => (isRecord(item) ? own(item, "id") : undefined));
  return !ids.some(isBlank) && new Set(ids).size === items.length && items.length > 1 ? ids : items;
}

/** Decides from one page how a walk goes on. It ends only where something says that the list has. */
export class Turn {
  private readonly found: ReturnType<typeof pagingInputs>;
  private readonly declared: Declared;
  private readonly came: Exclude<Onward, { fault: string }> | undefined;
  private fresh: unknown[];

  constructor(private readonly facts: Facts) {
    this.found = pagingInputs(facts.inputs);
    this.declared = facts.declared || {};
    this.came = facts.before && "by" in facts.before.onward ? facts.before.onward : undefined;
    this.fresh = facts.items;
  }

  take(): { fresh: unknown[]; progress: Progress; next: Onward | undefined } {
    const { items, before, declared } = this.facts;
    const marks = marksOf(items);
    const [digest = "", head = "", tail = ""] = [marks, marks.slice(0, 1), marks.slice(-1)].map(digestOf);
    const { came } = this;
    // The first request named no page, so page 1 is either the second or the first again.
    const isFirstAgain =
      came?.by === "page" && came.value === 1 && head === before?.head && (came.isProbe || digest === before.digest);
    if (isFirstAgain) this.fresh = items.slice(before.size);
    else if (items.length && digest === before?.digest && came && "input" in came)
      throw new CallError(
        "upstream_error",
        `${quote(this.facts.call)} gave the same page again, so it does not page by ${quote(came.input)}. The operator can set \`paging\`.`,
      );
    // Offsets may count from 1, though nothing said so.
    if (came?.by === "offset" && isRecord(items[0]) && before?.tail === head) this.fresh = items.slice(1);
    const wasUnpaged = isFirstAgain && items.length < before.size;
    const next = declared === false || wasUnpaged ? undefined : this.onward();
    const { fresh, given, skipped } = this;
    return { fresh, progress: { given, skipped, digest, head, tail, size: items.length }, next };
  }

  private get skipped(): number | undefined {
    const { before, values } = this.facts;
    if (before) return before.skipped;
    const { found, declared } = this;
    const offset = declared.offset?.input ?? found.offset?.name;
    const others = [
      found.cursor?.name,
      found.lastId?.name,
      found.page?.name,
      found.other?.name,
      declared.cursor?.input,
      declared.page?.input,
    ];
    if (others.some((name) => name && name !== offset && givenFor(values, name) !== undefined)) return undefined;
    if (!offset || givenFor(values, offset) === undefined) return 0;
    const start = asNumber(givenFor(values, offset));
    return start && Math.max(0, start - this.baseOf(offset));
  }

  /** Whether the reply's total is more than the walk has come to. */
  private get isShort(): boolean {
    const { skipped, given } = this;
    return skipped !== undefined && (this.facts.envelope.total ?? 0) > skipped + given;
  }

  private get given(): number {
    return (this.facts.before?.given ?? 0) + this.fresh.length;
  }

  private get more(): boolean | undefined {
    const { more } = this.declared;
    const flag = more ? valueIn(this.facts.reply.data, more.split(".")) : this.facts.envelope.more;
    return flag === undefined ? undefined : !isBlank(flag) && flag !== 0 && flag !== "false";
  }

  private onward(): Onward | undefined {
    const { cursor, offset, page, next, more } = this.declared;
    if (more && this.more === false) return undefined;
    if (next) return this.byDeclaredUrl(next);
    if (cursor) return this.byDeclaredCursor(cursor);
    if (offset) return this.byOffset(offset.input);
    return page ? this.byPage(page.input, page.first ?? 1) : this.byConvention();
  }

  private byConvention(): Onward | undefined {
    const { envelope, items } = this.facts;
    const { found, came, more } = this;
    const { link, cursor } = envelope;
    // A token in base64 may begin with a slash.
    const url = came?.by === "cursor" ? undefined : envelope.url;
    if (link) return { by: "link", url: link };
    if (more === false) return undefined;
    if (url && this.facts.followsUrls) return { by: "url", url: String(url.value) };
    if (came?.by === "link" || came?.by === "url") return this.end();
    const taker =
      found.cursor ?? (typeof cursor?.value === "string" && !asNumber(cursor.value) ? found.textual : undefined);
    const isEcho = came && "value" in came && came.by !== "cursor" && String(came.value) === String(cursor?.value);
    if (taker && cursor && !url && !isBlank(cursor.value) && !isEcho)
      return { by: "cursor", input: taker.name, value: cursor.value };
    if (came?.by === "cursor") return this.end();
    const saysLast = link === null || envelope.saysLast || (!!found.cursor && cursor?.name.includes("end"));
    if (saysLast && !more && !this.isShort && !envelope.pointer) return undefined;
    const id = isRecord(items.at(-1)) ? valueIn(items.at(-1), ["id"]) : undefined;
    if (more && found.lastId && !isBlank(id)) return { by: "lastId", input: found.lastId.name, value: id };
    // Beside a token, a page number may be there only for show.
    const counts = !found.cursor || envelope.pages !== undefined || envelope.total !== undefined || came;
    const wasGivenPage = found.page && givenFor(this.facts.values, found.page.name) !== undefined;
    if (found.offset && counts && !wasGivenPage) return this.byOffset(found.offset.name);
    if (found.page && counts) return this.byPage(found.page.name);
    return this.withoutWay(!!envelope.pointer || (!!cursor && !isBlank(cursor.value) && /next/i.test(cursor.name)));
  }

  private withoutWay(hasToken: boolean): undefined {
    const { envelope, items, output, call, values } = this.facts;
    const { names, size } = this.found;
    const total = envelope.total ?? 0;
    const saysMore =
      hasToken ||
      this.more ||
      Math.max(total, envelope.looseTotal ?? 0) > this.given ||
      (envelope.pages ?? 0) > (envelope.page ?? 1);
    const { default: usual, maximum } = size?.shape.facts ?? {};
    const asked = size && givenFor(values, size.name);
    // A server may give fewer than it was asked for, unless its spec allows that many.
    const room = asked === undefined ? usual : Number(asked) <= Number(maximum) && asked;
    const isWhole =
      names.length === 0 ||
      items.length === 0 ||
      envelope.total === this.given ||
      items.length < Number(room) ||
      promisesToken(output);
    if (isWhole && !saysMore) return undefined;
    const sign = saysMore
      ? "says that it has more items"
      : `takes ${listed(names.map(quote))}, so it may have more items`;
    throw new CallError(
      "invalid_input",
      `${quote(call)} ${sign}, and each() does not know how to get them. Call it without each() and ask for each page yourself, or have the operator set \`paging\`.`,
    );
  }

  /** Nothing leads on, which is the end unless the reply says otherwise. */
  private end(): Onward | undefined {
    const { declared, envelope, items } = this.facts;
    // A total may count what the caller cannot see, so the operator's word outranks it.
    const saysMore = this.more ?? (!declared && (this.isShort || (items.length > 0 && !!envelope.pointer)));
    return saysMore
      ? { fault: "says that it has more items, but does not give them. The operator can set `paging`." }
      : undefined;
  }

  /** A last page may leave its token out, so a path that is not there is a fault only where more plainly follow. */
  private endWithout(path: string, value: unknown): Onward | undefined {
    const { before, envelope } = this.facts;
    const isMisspelt = value === undefined && !before && (this.isShort || envelope.pointer);
    return isMisspelt ? lacking(path) : this.end();
  }

  private byDeclaredUrl(path: string): Onward | undefined {
    const url = valueIn(this.facts.reply.data, path.split("."));
    return isBlank(url) ? this.endWithout(path, url) : { by: "url", url: String(url) };
  }

  private byDeclaredCursor({ input, from }: NonNullable<Declared["cursor"]>): Onward | undefined {
    const { reply, items } = this.facts;
    const [first, ...rest] = from.split(".");
    const value = first === "last" && rest.length ? valueIn(items.at(-1), rest) : valueIn(reply.data, from.split("."));
    if (first === "last" && rest.length && this.more === false) return undefined;
    if (!isBlank(value)) return { by: "cursor", input, value };
    return value === undefined && items.length > 0 && first === "last" ? lacking(from) : this.endWithout(from, value);
  }

  /** A short page is no end, since a server may give fewer than it is asked for. A `total` may be only this page's. */
  private get isCountedOut(): boolean {
    const { envelope, items } = this.facts;
    if (this.more === false || items.length === 0) return true;
    return !this.more && !envelope.pointer && (this.skipped ?? 0) + this.given >= (envelope.total ?? Infinity);
  }

  private baseOf(input: string): number {
    const { default: usual, minimum } = this.facts.inputs.find(({ name }) => name === input)?.shape.facts ?? {};
    return usual === 1 || minimum === 1 ? 1 : 0;
  }

  private byOffset(input: string): Onward | undefined {
    const { values, envelope, items } = this.facts;
    const start =
      asNumber(givenFor(values, input)) ?? (envelope.echoOf(input) === 1 && items.length > 1 ? 1 : this.baseOf(input));
    return this.isCountedOut ? this.end() : { by: "offset", input, value: start + items.length };
  }

  private byPage(input: string, first?: number): Onward | undefined {
    const { values, inputs, envelope } = this.facts;
    const { default: usual, minimum } = inputs.find(({ name }) => name === input)?.shape.facts ?? {};
    const page =
      asNumber(givenFor(values, input)) ?? first ?? envelope.page ?? asNumber(usual) ?? (minimum === 1 ? 1 : undefined);
    // Where pages count from 0, this asks for one too many, which is empty.
    const isPastLast = page !== undefined && !this.more && page >= (envelope.pages ?? Infinity);
    if (isPastLast || this.isCountedOut) return this.end();
    return { by: "page", input, value: (page ?? 0) + 1, isProbe: page === undefined };
  }
}
