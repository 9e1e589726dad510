import { CallError } from "../../base/errors.js";
import { isRecord } from "../../base/json.js";
import { formatList, quote } from "../../base/suggest.js";
import { alternativesOf, type Shape } from "../../catalog/shape.js";
import type { Declared } from "./config.js";
import { byConvention, namesNextPage, REPLY, squashed } from "./conventions.js";
import { asCount, isBlank, valueIn } from "./envelope.js";
import { givenFor, pagingInputs } from "./inputs.js";
import { fitOf, marksOf } from "./repeats.js";
import type { Facts, Marks, NextPage, Progress, Way } from "./step.js";

/** Names that cannot be an echo of the request. */
const ONWARD_NAMES = [...REPLY.cursor, ...REPLY.url].filter((name) => /next|continu/.test(name));

const lacking = (path: string): NextPage => ({ fault: `has no ${quote(path)}, which \`paging\` names.` });

const promises = (shape: Shape | undefined, names: string[], depth = 0): boolean =>
  (shape ? alternativesOf(shape) : []).some(
    ({ fields = [] }) =>
      !!byConvention([...fields], names) || (depth < 1 && fields.some((field) => promises(field.shape, names, 1))),
  );

/** Decides from one page how a walk goes on. It ends only where something says that the list has. */
export class Paginator {
  private readonly found: ReturnType<typeof pagingInputs>;
  private readonly declared: Declared;
  private readonly came: Way | undefined;
  private readonly marks: Marks;
  private given = 0;

  constructor(private readonly facts: Facts) {
    this.found = pagingInputs(facts.inputs);
    this.declared = facts.declared || {};
    this.came = facts.before?.onward;
    this.marks = marksOf(facts);
  }

  take(): { fresh: unknown[]; progress: Progress; next: NextPage | undefined } {
    const { before, declared } = this.facts;
    const { fresh, isOver } = fitOf(this.facts, this.marks);
    // The next page is fitted to the last one that gave something.
    const marks = before && fresh.length === 0 ? { ...this.marks, ids: before.ids } : this.marks;
    this.given = (before?.given ?? 0) + fresh.length;
    const next = declared === false || isOver ? undefined : this.onward();
    const { given, skipped, total } = this;
    const firstTotal = before ? before.firstTotal : total;
    return { fresh, progress: { ...marks, given, skipped, total, firstTotal }, next };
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
    const start = asCount(givenFor(values, offset));
    return start && Math.max(0, start - this.baseOf(offset));
  }

  /** The reply's total, unless it may count only this page. Without ids, a further request could not tell. */
  private get total(): number | undefined {
    const { envelope, items, before } = this.facts;
    const { size } = this.found;
    const hasRoom = !!size && (envelope.echoOf(size.name) ?? 0) > items.length;
    const mayBeOfPage = before ? before.firstTotal === undefined : !!this.marks.ids && !hasRoom;
    return mayBeOfPage && envelope.hasPlainTotal && envelope.total === items.length ? undefined : envelope.total;
  }

  /** Whether the total is more than the walk has come to. Items that were added meanwhile may lie behind it. */
  private get isShort(): boolean {
    const { skipped, given, total = 0 } = this;
    return skipped !== undefined && Math.min(total, this.facts.before?.firstTotal ?? total) > skipped + given;
  }

  private get hasReachedTotal(): boolean {
    return (this.skipped ?? 0) + this.given >= (this.total ?? Infinity);
  }

  private get more(): boolean | undefined {
    const { more } = this.declared;
    const flag = more ? valueIn(this.facts.reply.data, more.split(".")) : this.facts.envelope.more;
    return flag === undefined ? undefined : !isBlank(flag) && flag !== 0 && flag !== "false";
  }

  private onward(): NextPage | undefined {
    const { cursor, offset, page, next, more } = this.declared;
    if (more && this.more === false) return undefined;
    if (next) return this.byDeclaredUrl(next);
    if (cursor) return this.byDeclaredCursor(cursor);
    if (offset) return this.byOffset(offset.input);
    return page ? this.byPage(page.input, page.first ?? 1) : this.byConvention();
  }

  private byConvention(): NextPage | undefined {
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
      found.cursor ?? (typeof cursor?.value === "string" && !asCount(cursor.value) ? found.textual : undefined);
    const isEcho = came && "value" in came && came.by !== "cursor" && String(came.value) === String(cursor?.value);
    const isSpent = isBlank(cursor?.value) || (String(cursor?.value) === "0" && !more);
    if (taker && cursor && !url && !isSpent && !isEcho) return { by: "cursor", input: taker.name, value: cursor.value };
    if (came?.by === "cursor") return this.end();
    const isLastCursor = !!cursor && (cursor.name.includes("end") || (isSpent && namesNextPage(cursor.name)));
    const saysLast = link === null || envelope.saysLast || (!!found.cursor && isLastCursor);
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
    const { default: usual, maximum } = size?.shape.keywords ?? {};
    const asked = size && givenFor(values, size.name);
    // A server may give fewer than it was asked for, unless its spec allows that many.
    const room = asked === undefined ? usual : Number(asked) <= Number(maximum) && asked;
    const isWhole =
      names.length === 0 ||
      items.length === 0 ||
      envelope.total === this.given ||
      items.length < Number(room) ||
      promises(output, ONWARD_NAMES);
    if (isWhole && !saysMore) return undefined;
    const sign = saysMore
      ? "says that it has more items"
      : `takes ${formatList(names.map(quote))}, so it may have more items`;
    throw new CallError(
      "invalid_input",
      `${quote(call)} ${sign}, and each() does not know how to get them. Call it without each() and ask for each page yourself, or have the operator set \`paging\`.`,
    );
  }

  /** Nothing leads on, which is the end unless the reply says otherwise. */
  private end(): NextPage | undefined {
    const { declared, envelope, items } = this.facts;
    // A total may count what the caller cannot see, so the operator's word outranks it.
    const leadsOn = items.length > 0 && !!envelope.pointer && !this.hasReachedTotal;
    const saysMore = this.more ?? (!declared && (this.isShort || leadsOn));
    return saysMore
      ? { fault: "says that it has more items, but does not give them. The operator can set `paging`." }
      : undefined;
  }

  /** A last page may leave its token out, so a path that is not there is a fault only where more plainly follow. */
  private endWithout(path: string, value: unknown): NextPage | undefined {
    const { before, envelope } = this.facts;
    const isMisspelt = value === undefined && !before && (this.isShort || envelope.pointer);
    return isMisspelt ? lacking(path) : this.end();
  }

  private byDeclaredUrl(path: string): NextPage | undefined {
    const url = valueIn(this.facts.reply.data, path.split("."));
    return isBlank(url) ? this.endWithout(path, url) : { by: "url", url: String(url) };
  }

  private byDeclaredCursor({ input, from }: NonNullable<Declared["cursor"]>): NextPage | undefined {
    const { reply, items } = this.facts;
    const [first, ...rest] = from.split(".");
    const value = first === "last" && rest.length ? valueIn(items.at(-1), rest) : valueIn(reply.data, from.split("."));
    if (first === "last" && rest.length && this.more === false) return undefined;
    if (!isBlank(value)) return { by: "cursor", input, value };
    return value === undefined && items.length > 0 && first === "last" ? lacking(from) : this.endWithout(from, value);
  }

  /** A short page is no end, since a server may give fewer than it is asked for. */
  private get isCountedOut(): boolean {
    const { envelope, items } = this.facts;
    if (this.more === false || items.length === 0) return true;
    return !this.more && !envelope.pointer && this.hasReachedTotal;
  }

  /** The only page so far equals its total, or lacks the token that its schema has under this input's name. */
  private seemsWhole(input: string): boolean {
    const { envelope, items, output } = this.facts;
    if (this.given > items.length || this.more || envelope.pointer || this.isShort) return false;
    const takesToken = this.found.textual?.name === input && promises(output, [squashed(input)]);
    return envelope.total === items.length || (takesToken && !envelope.cursor && envelope.echoOf(input) === undefined);
  }

  private baseOf(input: string): number {
    const { default: usual, minimum } = this.facts.inputs.find(({ name }) => name === input)?.shape.keywords ?? {};
    return usual === 1 || minimum === 1 ? 1 : 0;
  }

  private byOffset(input: string): NextPage | undefined {
    const { values, envelope, items } = this.facts;
    if (this.isCountedOut) return this.end();
    const [given, echo] = [asCount(givenFor(values, input)), envelope.echoOf(input)];
    const start = given ?? (echo === 1 && items.length > 1 ? 1 : this.baseOf(input));
    const isProbe = (given ?? echo) === undefined && start === 0;
    return { by: "offset", input, value: start + items.length, isProbe, isCheck: this.seemsWhole(input) };
  }

  private byPage(input: string, first?: number): NextPage | undefined {
    const { values, inputs, envelope } = this.facts;
    const { default: usual, minimum } = inputs.find(({ name }) => name === input)?.shape.keywords ?? {};
    const page =
      asCount(givenFor(values, input)) ?? first ?? envelope.page ?? asCount(usual) ?? (minimum === 1 ? 1 : undefined);
    // Where pages count from 0, this asks for one too many, which is empty.
    const isPastLast = page !== undefined && !this.more && page >= (envelope.pages ?? Infinity);
    if (isPastLast || this.isCountedOut) return this.end();
    return { by: "page", input, value: (page ?? 0) + 1, isProbe: page === undefined, isCheck: this.seemsWhole(input) };
  }
}
