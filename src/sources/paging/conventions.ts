// How APIs commonly page, as data. Names are compared in lower case, without separators.

export const squashed = (name: string): string => name.toLowerCase().replace(/[^a-z]/g, "");

/**
 * The first that fits becomes the declaration for a page. `input` is the kind of input that the operation must take,
 * and `reply` what the page must hold.
 */
export const CONVENTIONS = [
  { way: "next", reply: "link" },
  { way: "next", reply: "url" },
  { way: "cursor", input: "cursor", reply: "cursor" },
  { way: "cursor", input: "textual", reply: "token" },
  { way: "cursor", input: "lastId", reply: "lastId" },
  { way: "offset", input: "offset" },
  { way: "page", input: "page" },
] as const;

/** Earlier names rank higher. */
const names = (list: string) => list.split(/\s+/);

export const INPUTS = {
  cursor:
    names(`cursor startcursor nextcursor pagecursor pagetoken nextpagetoken nexttoken paginationtoken continuationtoken
    continuation continue skiptoken starttoken marker bookmark pageafter aftercursor after startingafter next`),
  lastId: names("startingafter startafter afterid after pageafter sinceid"),
  offset: names("offset skip pageoffset startat"),
  /** These may as well be times, so they count only beside a size. */
  looseOffset: names("start startindex from first firstresult"),
  page: names("page pagenumber pageno pagenum pageindex currentpage"),
  size: names("limit pagesize perpage pagelimit pagelen maxresults maxitems maxrecords top count size take max"),
  /** They page, but backward or by a rule that only the API knows. */
  other: names("before endingbefore beforeid maxid pagebefore"),
};

export const REPLY = {
  url: names("nextpageurl nextpageuri nexturl nextlink odatanextlink nextpagelink nexthref nextpage next"),
  cursor:
    names(`nextcursor nextpagetoken nextpagecursor nexttoken endcursor nextmarker continuationtoken paginationtoken continuation
    continue lastid nextpage next after cursor bookmark pagetoken marker offset`),
  more: names(
    "hasmore hasnext hasnextpage more moreavailable moreresults hasmoreitems hasmoreresults istruncated truncated",
  ),
  last: names("islast islastpage lastpage last"),
  total: names("totalcount totalresults totalitems totalelements totalrecords totalentries totalsize odatacount total"),
  pages: names("totalpages pagecount pages numpages lastpage"),
  page: names("currentpage pagenumber page"),
  id: ["id", "_id", "uuid", "sid", "gid", "key"],
  items: names("items data results records value values entries rows hits elements edges nodes content"),
  /** Texts that are no tokens. */
  plain: names("object kind type status message url self query id name"),
  /** Lists that stand beside the items, and tables that hold none. */
  aside: names("warnings errors links meta metadata responsemetadata paging pagination pageinfo included includes"),
  /** Tables that may hold facts about the list. */
  facts: names(
    "meta metadata responsemetadata paging pagination pageinfo page links cursors cursor next info resultinfo",
  ),
};

export const namesItems = (name: string): boolean => REPLY.items.includes(squashed(name));

/** `nextPageKey` or `next_offset`, but not `nextSyncToken`, which a last page has. */
export const namesNextPage = (name: string): boolean =>
  /^next(page|key|token|cursor|marker|offset|start|index|number|id|url|uri|link|href|records?|batch)*$/.test(
    squashed(name),
  );

/** The headers that stand for each of these names. */
export const HEADERS = {
  totalcount: ["x-total-count", "x-total", "total-count"],
  hasmore: ["x-hasmore", "x-has-more"],
  nextcursor: ["x-next-cursor", "next-cursor", "x-next-page-token", "x-continuation-token", "x-ms-continuation"],
};

/** An input under no conventional name may still page if it is a number that is no `id`, or text with such a name. */
export const UNKNOWN_INPUT = {
  id: /(^|_|\.)ids?$|[a-z]Ids?$/,
  text: /page|cursor|token|after|start|marker|offset|skip|next|continu/i,
};

/** The first of these things whose name is among the conventional ones. */
export function byConvention<T extends { name: string; alias?: string }>(
  things: T[],
  conventional: string[],
): T | undefined {
  const ranked = things.map((thing) => ({ thing, rank: conventional.indexOf(squashed(thing.alias ?? thing.name)) }));
  return ranked.filter(({ rank }) => rank >= 0).sort((a, b) => a.rank - b.rank)[0]?.thing;
}
