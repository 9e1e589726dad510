// Serves `each` for an operation, a tool or an action: fetches each page, and says where the walk then stands.

import { CallError } from "../../base/errors.js";
import { asRecord, digestOf, type Fields } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import type { Page } from "../../catalog/callable.js";
import type { Shape } from "../../catalog/shape.js";
import type { Declared } from "./config.js";
import { asCount, envelopeOf, type Reply } from "./envelope.js";
import { endWithoutConvention, inferDeclaration } from "./infer.js";
import { givenFor, inputsOf, pagingInputs, withInput } from "./inputs.js";
import { itemsIn } from "./items.js";
import { nextPage } from "./paginator.js";
import { digestsOf, isByNumber, newItemsOf } from "./repeats.js";
import { type List, type NextPage, type Outcome, type Position, Step } from "./step.js";

/** How many earlier requests a walk remembers, to notice a circle. Every so many, one is kept for good. */
const REMEMBERED = 64;
/** For a size that is required and has no default. */
const PAGE_SIZE = 50;

/** One list's requests, as one caller makes them. */
export interface Fetcher {
  values: Fields;
  /** `itemsPath` is where earlier pages had their list. */
  fetch(values: Fields, url?: string, itemsPath?: string[]): Promise<Reply>;
  /** The URL to ask for, where a reply points at this one. Undefined if it may not be followed. A tool has none. */
  follow?(url: string): string | undefined;
  redact(value: unknown): unknown;
}

/** Walks one operation's or tool's list to its end, or fails. */
export class Pager {
  private readonly list: List;
  private readonly isSinglePage: boolean;

  constructor(call: string, input: Shape, output: Shape | undefined, declared: Declared | false | undefined) {
    this.isSinglePage = declared === false;
    const inputs = inputsOf(input);
    this.list = { call, declared: declared || undefined, inputs, found: pagingInputs(inputs), output };
  }

  /** The input that `paging` names, where the operation lacks it. */
  static missingInput(declared: Declared | false | undefined, input: Shape): string | undefined {
    const { input: name } = (declared && (declared.cursor ?? declared.offset ?? declared.page)) || {};
    return inputsOf(input).some((each) => each.name === name) || input.type === "any" || input.rest ? undefined : name;
  }

  /** For its page: no more than is known before any reply has come. */
  get description(): string | undefined {
    const { declared, found, output } = this.list;
    const { cursor, offset, page, next } = declared ?? {};
    const [way, counter] = [cursor ?? offset ?? page, found.page ?? found.offset];
    if (this.isSinglePage) return "It has one page, which `each` walks.";
    if (way || next) return `\`each\` walks all its pages, by ${way ? quote(way.input) : "the URL in each reply"}.`;
    if (counter && !found.textual && !found.cursor)
      return `\`each\` walks all its pages, by the reply's links or by ${quote(counter.name)}.`;
    const token = found.cursor ?? found.lastId ?? counter;
    if (token)
      return `\`each\` walks its pages by ${quote(token.name)} if the reply says how to go on, and fails if that is not clear.`;
    if (found.names.length)
      return "It may give only part of a list. `each` follows a link to the next page, and fails if it cannot tell that it has them all.";
    return output?.type === "array" ? "`each` follows a link to the next page, if the reply has one." : undefined;
  }

  get isPaged(): boolean {
    return !this.isSinglePage && !!(this.list.declared ?? this.list.found.names.length);
  }

  /** Whether `each` can be expected to fail for want of `paging`. */
  get lacksWay(): boolean {
    const { page, offset, cursor, lastId } = this.list.found;
    const isBare = this.list.output?.type === "array";
    return !this.list.declared && this.isPaged && !page && !offset && (isBare || !(cursor ?? lastId));
  }

  /** Adds the paging inputs that are required, and the tables around them. An unknown first page is tried as 0. */
  firstInput(given: unknown): unknown {
    const { declared, found, inputs } = this.list;
    const { page, offset } = declared ?? {};
    let values = asRecord(given ?? {});
    const fill = (name: string | undefined, fallback: (keywords: Fields) => unknown) => {
      for (const input of inputs.filter((each) => each.isRequired && `${name}.`.startsWith(`${each.name}.`))) {
        const { keywords = {} } = input.shape;
        if (values && givenFor(values, input.name) === undefined)
          values = withInput(
            values,
            inputs,
            input.name,
            input.name === name ? (keywords.default ?? fallback(keywords)) : {},
          );
      }
    };
    fill(
      page?.input ?? (found.page === found.textual ? undefined : found.page?.name),
      ({ minimum }) => page?.first ?? minimum ?? (page ? 1 : 0),
    );
    fill(offset?.input ?? found.offset?.name, ({ minimum }) => minimum ?? 0);
    fill(found.size?.name, ({ maximum }) => Math.min(PAGE_SIZE, Number(maximum ?? PAGE_SIZE)));
    return values ?? given;
  }

  async page(fetcher: Fetcher, at: unknown): Promise<Page> {
    const position = at as Position<NextPage | { fault: string }> | undefined;
    const { call, found, declared, inputs } = this.list;
    const { onward } = position ?? {};
    if (onward && "fault" in onward) throw new CallError("upstream_error", `${quote(call)} ${onward.fault}`);
    const isCheck = onward && "input" in onward && onward.isCheck;
    const zero =
      !position && !declared && found.page && asCount(givenFor(fetcher.values, found.page.name)) === 0 && found.page;
    // Before its first page or past its last, a server may refuse, or leave its list out.
    const page = await this.pageAt(fetcher, position && onward && { ...position, onward }).catch(
      (error: unknown): Page => {
        if (!(isCheck || zero) || !(error instanceof CallError) || error.code !== "upstream_error") throw error;
        const { status = 400 } = error.details;
        const isRefusal = status < 500 && status !== 429;
        return { items: [], warning: isRefusal ? undefined : this.warning(`it then answered ${status}`) };
      },
    );
    if (!zero || page.items.length) return page;
    if (page.warning) return this.pageAt(fetcher, undefined);
    return this.pageAt({ ...fetcher, values: withInput(fetcher.values, inputs, zero.name, 1) }, undefined);
  }

  private async pageAt(fetcher: Fetcher, before: Position | undefined): Promise<Page> {
    const { list } = this;
    const came = before?.onward;
    const values =
      came && "input" in came ? withInput(fetcher.values, list.inputs, came.input, came.value) : fetcher.values;
    const reply = await fetcher.fetch(values, came && "url" in came ? came.url : undefined, before?.itemsPath);
    if (reply.status === 202 && !reply.data)
      throw new CallError("upstream_error", `${quote(list.call)} answered 202: its list is not ready.`, {
        status: 202,
      });
    const { itemsPath, items } = itemsIn(list, reply.data, before, fetcher.redact);
    const step = new Step(list, values, envelopeOf(reply, itemsPath), items, before);
    const digests = digestsOf(items);
    const { fresh, isOver, warning = reply.warning } = newItemsOf(step, digests);
    step.given = (before?.given ?? 0) + fresh.length;
    const outcome = isOver || this.isSinglePage ? undefined : this.outcomeOf(step, fetcher);
    const page = { items: fetcher.redact(fresh) as unknown[], warning };
    if (!outcome || "assumption" in outcome)
      return outcome ? { ...page, warning: this.warning(outcome.assumption) } : page;

    const [digest, earlier] = [digestOf(outcome), before?.asked ?? []];
    const onward = earlier.includes(digest)
      ? { fault: "gave the same cursor or link twice, so its list would never end." }
      : outcome;
    const kept = earlier.filter((_, index) => earlier.length < REMEMBERED * 2 || index >= REMEMBERED || index % 2);
    const { given, skipped, total } = step;
    // The next page is compared with the last one that gave something.
    const compared = before && fresh.length === 0 ? { ids: before.ids, digests: before.digests } : digests;
    const firstTotal = before ? before.firstTotal : total;
    const next = { ...compared, onward, itemsPath, asked: [...kept, digest], given, skipped, total, firstTotal };
    return { ...page, next, canShift: !("fault" in onward) && isByNumber(onward, list) !== false };
  }

  private outcomeOf(step: Step, { follow }: Fetcher): Outcome {
    const { items: _items, more, ...ways } = this.list.declared ?? {};
    const way = Object.values(ways).some(Boolean) ? ways : inferDeclaration(step, !!follow);
    const outcome = way ? nextPage(step, { ...way, more }) : endWithoutConvention(step);
    if (!outcome || !("url" in outcome)) return outcome;
    if (!follow) return { fault: "gives its next page as a URL, which a tool cannot be asked for." };
    const url = follow(outcome.url);
    return url
      ? { ...outcome, url }
      : {
          fault:
            "has its next page on another origin, which is not followed. Ask for each page yourself. The operator can set `paging`, or make `baseUrl` match the API's links.",
        };
  }

  private warning(doubt: string): string {
    return `each() assumed that ${quote(this.list.call)} has no more items, but ${doubt}. The operator can set \`paging\`.`;
  }
}
