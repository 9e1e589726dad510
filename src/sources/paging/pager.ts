import { CallError } from "../../base/errors.js";
import { digestOf, type Fields, isRecord, stringifyJson } from "../../base/json.js";
import { formatList, quote, truncate } from "../../base/suggest.js";
import type { Page } from "../../catalog/callable.js";
import { alternativesOf, type Shape } from "../../catalog/shape.js";
import type { Declared } from "./config.js";
import { namesItems } from "./conventions.js";
import { Envelope, listsIn, type Reply, valueIn } from "./envelope.js";
import { type Input, inputsOf, pagingInputs, withInput } from "./inputs.js";
import { Paginator } from "./paginator.js";
import type { NextPage, Progress } from "./step.js";

/** How many earlier requests a walk remembers, to notice a circle. Every so many, one is kept for good. */
const REMEMBERED = 64;

/** Where a walk stands. It is plain data and holds no credential, since an approved walk is stored. */
interface Position extends Progress {
  itemsPath: string[];
  onward: NextPage;
  asked: string[];
}

/** One list's requests, as one caller makes them. */
export interface Fetcher {
  values: Fields;
  fetch(values: Fields, url?: string): Promise<Reply>;
  /** The URL to ask for, where a reply points at this one. Undefined if it may not be followed. A tool has none. */
  follow?(url: string): string | undefined;
  redact(value: unknown): unknown;
}

/** Walks one operation's or tool's list to its end, or fails. */
export class Pager {
  private readonly inputs: Input[];

  constructor(
    private readonly call: string,
    input: Shape,
    private readonly output: Shape | undefined,
    private readonly declared: Declared | false | undefined,
  ) {
    this.inputs = inputsOf(input);
  }

  /** The input that `paging` names, where the operation lacks it. */
  static missingInput(declared: Declared | false | undefined, input: Shape): string | undefined {
    const { input: name } = (declared && (declared.cursor ?? declared.offset ?? declared.page)) || {};
    return inputsOf(input).some((each) => each.name === name) || input.type === "any" || input.rest ? undefined : name;
  }

  /** For its page: no more than is known before any reply has come. */
  get description(): string | undefined {
    const { declared } = this;
    const { cursor, offset, page, next } = declared || {};
    const way = cursor ?? offset ?? page;
    if (declared === false) return "It has one page, which `each` walks.";
    if (way || next) return `\`each\` walks all its pages, by ${way ? quote(way.input) : "the URL in each reply"}.`;
    const found = pagingInputs(this.inputs);
    const counter = found.page ?? found.offset;
    if (counter && !found.textual && !found.cursor)
      return `\`each\` walks all its pages, by the reply's links or by ${quote(counter.name)}.`;
    const token = found.cursor ?? found.lastId ?? counter;
    if (token)
      return `\`each\` walks its pages by ${quote(token.name)} if the reply says how to go on, and fails if that is not clear.`;
    if (found.names.length)
      return "It may give only part of a list. `each` follows a link to the next page, and fails if it cannot tell that it has them all.";
    return this.output?.type === "array" ? "`each` follows a link to the next page, if the reply has one." : undefined;
  }

  /** Whether `each` can be expected to fail for want of `paging`. */
  get lacksWay(): boolean {
    const { names, page, offset, cursor, lastId } = pagingInputs(this.inputs);
    const isBare = this.output?.type === "array";
    return this.declared === undefined && names.length > 0 && !page && !offset && (isBare || !(cursor ?? lastId));
  }

  async page(fetcher: Fetcher, at: unknown): Promise<Page> {
    const position = at as Position | undefined;
    const isCheck = !!position && "input" in position.onward && position.onward.isCheck;
    return this.pageAt(fetcher, position).catch((error: unknown) => {
      // Past the end, a server may refuse, or leave its list out.
      if (isCheck && error instanceof CallError && error.code === "upstream_error") return { items: [] };
      throw error;
    });
  }

  private async pageAt(fetcher: Fetcher, position: Position | undefined): Promise<Page> {
    const { onward } = position ?? {};
    if (onward && "fault" in onward) throw new CallError("upstream_error", `${quote(this.call)} ${onward.fault}`);
    const input = onward && "input" in onward ? this.inputNamed(onward.input) : undefined;
    const values =
      input && onward && "value" in onward ? withInput(fetcher.values, input, onward.value) : fetcher.values;
    const reply = await fetcher.fetch(values, onward && "url" in onward ? onward.url : undefined);
    if (reply.status === 202 && reply.data === true)
      throw new CallError(
        "upstream_error",
        `${quote(this.call)} answered 202, so its list is not ready. Try again in a moment.`,
        { status: 202 },
      );
    const { itemsPath, items } = this.itemsIn(reply.data, position, fetcher);
    const paginator = new Paginator({
      call: this.call,
      declared: this.declared,
      inputs: this.inputs,
      output: this.output,
      values,
      reply,
      envelope: new Envelope(reply, itemsPath),
      followsUrls: !!fetcher.follow,
      items,
      before: position && onward && { ...position, onward },
    });
    const { fresh, progress, next } = paginator.take();
    const page = { items: fetcher.redact(fresh) as unknown[] };
    if (!next) return page;
    const followed = "url" in next ? this.followed(next, fetcher) : next;
    const [digest, asked = []] = [digestOf(followed), position?.asked];
    const checked = asked.includes(digest)
      ? { fault: "gave the same cursor or link twice, so its list would never end." }
      : followed;
    const kept =
      asked.length < REMEMBERED * 2
        ? asked
        : [...asked.slice(0, REMEMBERED).filter((_, index) => index % 2), ...asked.slice(REMEMBERED)];
    return { ...page, next: { ...progress, itemsPath, onward: checked, asked: [...kept, digest] } satisfies Position };
  }

  private get replyFields() {
    return this.output ? alternativesOf(this.output).flatMap((shape) => shape.fields ?? []) : [];
  }

  /** The name of the one list that the reply's schema has. */
  private get promisedList(): string | undefined {
    const lists = this.replyFields.filter(({ shape }) => shape.type === "array");
    return lists.length === 1 ? lists[0]?.name : undefined;
  }

  private inputNamed(name: string): Input {
    return this.inputs.find((input) => input.name === name) ?? { name, shape: { type: "any" } };
  }

  private followed(next: Extract<NextPage, { url: string }>, fetcher: Fetcher): NextPage {
    if (!fetcher.follow)
      return {
        fault: "gives its next page as a URL, which a tool cannot be asked for. The operator can set `paging`.",
      };
    const url = fetcher.follow(next.url);
    return url
      ? { ...next, url }
      : { fault: "has its next page on another origin, which is not followed. Ask for each page yourself." };
  }

  private itemsIn(data: unknown, position: Position | undefined, { redact }: Fetcher) {
    const declared = this.declared ? this.declared.items?.split(".") : undefined;
    const known = declared ?? position?.itemsPath;
    const there = known && valueIn(data, known);
    if (known && (Array.isArray(there) || (there === null && known.length)))
      return { itemsPath: known, items: (there ?? []) as unknown[] };
    const [only, ...others] = declared ? [] : listsIn(data, this.promisedList);
    const items = only && valueIn(data, only);
    // A later page whose list has moved is more likely an error with a list of reasons in it.
    const hasMoved = only?.length && (known?.length || (position?.given && !only.every(namesItems)));
    if (only && !others.length && !hasMoved) return { itemsPath: only, items: items as unknown[] };
    if (this.isEmpty(data)) return { itemsPath: known ?? [], items: [] };
    const start = truncate(stringifyJson(redact(data)), 300);
    if (position) throw new CallError("upstream_error", `${quote(this.call)} gave a page without its list: ${start}`);
    const what =
      only && !declared
        ? `has several lists: ${formatList([only, ...others].map((path) => path.join(".")))}`
        : `has ${declared ? `none at ${quote(declared.join("."))}` : "none"}: ${start}`;
    throw new CallError(
      "invalid_input",
      `${quote(this.call)} does not return one list. Call it without each(), or have the operator set \`items\` under \`paging\`. Its reply ${what}`,
    );
  }

  /** Some APIs leave an empty list out. That is believed only of a reply which holds nothing that its schema lacks. */
  private isEmpty(data: unknown): boolean {
    if (data === true || data === undefined) return true;
    if (!isRecord(data)) return false;
    const fields = this.replyFields;
    const isPromised = ([name, value]: [string, unknown]) =>
      value !== false && !/error|message/i.test(name) && fields.some((field) => field.name === name);
    return (
      Object.entries(data).every(isPromised) &&
      (this.promisedList !== undefined || Object.keys(data).length === 0) &&
      !listsIn(data).length
    );
  }
}
