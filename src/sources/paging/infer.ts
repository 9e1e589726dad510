// Matches a page against the conventions, which gives the declaration that an operator would write.

import { CallError } from "../../base/errors.js";
import { formatList, quote } from "../../base/suggest.js";
import { alternativesOf, type Shape } from "../../catalog/shape.js";
import type { Declared } from "./config.js";
import { byConvention, CONVENTIONS, namesNextPage, REPLY } from "./conventions.js";
import { asCount, isBlank, valueIn } from "./envelope.js";
import { givenFor } from "./inputs.js";
import type { Outcome, Step } from "./step.js";

/** Names that cannot be an echo of the request. */
const NEXT_PAGE_NAMES = [...REPLY.cursor, ...REPLY.url].filter((name) => /next|continu/.test(name));

export const promises = (shape: Shape | undefined, names: string[], depth = 0): boolean =>
  (shape ? alternativesOf(shape) : []).some(
    ({ fields = [] }) =>
      !!byConvention([...fields], names) || (depth < 1 && fields.some((field) => promises(field.shape, names, 1))),
  );

/** `{}` declares that there is no next page. Undefined: no convention fits. */
export function inferDeclaration(step: Step, followsUrls: boolean): Declared | undefined {
  const { envelope, more, before, items } = step;
  const [{ found }, came, { link, cursor }] = [step.list, before?.onward, envelope];
  if (more === false && !link) return {};
  // A walk keeps to links, or to tokens, once it has followed one. A token in base64 may look like a path.
  const keeps = came && ({ link: "next", url: "next", cursor: "cursor" } as Record<string, string>)[came.by];
  const url = keeps === "cursor" ? undefined : envelope.url;
  const isEcho = came && "value" in came && came.by !== "cursor" && String(came.value) === String(cursor?.value);
  const isSpent = isBlank(cursor?.value) || (String(cursor?.value) === "0" && !more);
  const token = url || isSpent || isEcho ? undefined : cursor?.path.join(".");
  const isLastCursor =
    !!found.cursor && !!cursor && (cursor.name.includes("end") || (isSpent && namesNextPage(cursor.name)));
  const saysLast = (link === null || envelope.saysLast || isLastCursor) && !more && !step.isShort && !envelope.pointer;
  // Beside a token, a page number may be there only for show.
  const counts = !saysLast && (!found.cursor || envelope.pages !== undefined || envelope.total !== undefined || came);
  const wasGivenPage = found.page && givenFor(step.values, found.page.name) !== undefined;
  const paths = {
    link: link && "header.link",
    url: followsUrls && url?.path.join("."),
    cursor: token,
    token: typeof cursor?.value === "string" && !asCount(cursor.value) && token,
    lastId: more && !keeps && !isBlank(valueIn(items.at(-1), ["id"])) && "last.id",
  };
  const inputs = { ...found, offset: counts && !wasGivenPage && found.offset, page: counts && found.page };
  for (const convention of CONVENTIONS) {
    const from = "reply" in convention ? paths[convention.reply] : "none";
    const input = "input" in convention ? (inputs[convention.input] || undefined)?.name : "none";
    if (!from || !input || (keeps && keeps !== convention.way && from !== "header.link")) continue;
    return {
      [convention.way]: convention.way === "next" ? from : { input, ...(convention.way === "cursor" && { from }) },
    };
  }
  return keeps || saysLast ? {} : undefined;
}

/** For a list with no known way to its next page. Throws, before any item is given, if it may well have one. */
export function endWithoutConvention({ list, envelope, items, values, more, given }: Step): Outcome {
  const { names, size, unknown, texts } = list.found;
  const { cursor, total = 0, looseTotal = 0, pages = 0, page = 1 } = envelope;
  const hasToken = envelope.pointer || (cursor && !isBlank(cursor.value) && /next/i.test(cursor.name));
  const saysMore = hasToken || more || Math.max(total, looseTotal) > given || pages > page;
  const { default: usual, maximum } = size?.shape.keywords ?? {};
  const asked = size && givenFor(values, size.name);
  // A server may give fewer than it was asked for, unless its spec allows that many.
  const room = asked === undefined ? usual : Number(asked) <= Number(maximum) && asked;
  if (!saysMore && (items.length === 0 || items.length < Number(room) || promises(list.output, NEXT_PAGE_NAMES)))
    return undefined;
  if (!saysMore && (names.length === 0 || total === given)) {
    const suspects = [...names, ...[...unknown, ...(envelope.otherText ? texts : [])].map(({ name }) => name)];
    return suspects.length
      ? { assumption: `it may page by ${formatList([...new Set(suspects)].map(quote))}` }
      : undefined;
  }
  const sign = saysMore
    ? "says that it has more items"
    : `takes ${formatList(names.map(quote))}, so it may have more items`;
  throw new CallError(
    "invalid_input",
    `${quote(list.call)} ${sign}, and each() does not know how to get them. Call it without each() and ask for each page yourself, or have the operator set \`paging\`.`,
  );
}
