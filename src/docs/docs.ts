import { CallError } from "../base/errors.js";
import { nearest, quote } from "../base/suggest.js";
import type { Kind } from "../catalog/callable.js";
import type { Caller } from "../catalog/caller.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Limits } from "../catalog/limits.js";
import { type SavedScript, savedScriptCall, searchDocuments } from "./documents.js";
import { linesFor, listingText, namespacesOf, pageOfLines } from "./listing.js";
import { callablePage, sections, typeSections } from "./pages.js";
import type { Searcher } from "./search.js";
import { topicPage, topics } from "./topics.js";
import { signatureOf, summaryOf, unavailableNotes, type View, viewOf } from "./view.js";

export interface CallableSummary {
  path: string;
  kind: Kind;
  signature: string;
  summary: string;
}

export interface SearchHit {
  name: string;
  /** A callable's kind, or `type`, `topic` or `script`. */
  kind: string;
  /** The hit as the `search` tool prints it. */
  line: string;
}

/** Discovery for one caller. What they may not use is absent, exactly as if it did not exist. */
export interface Docs {
  listCallables(): Promise<CallableSummary[]>;
  listTypes(): Promise<string[]>;
  topics(): string[];
  /** The answer of the `list-callables` tool. */
  listing(options?: { prefix?: string; cursor?: string }): Promise<string>;
  /** Markdown for one name, or several separated by commas. Rejects with `not_found` and the nearest names. */
  page(name: string): Promise<string>;
  search(query: string): Promise<SearchHit[]>;
  /** Every page. */
  full(): Promise<string>;
}

export interface Library {
  catalog: Catalog;
  limits: Limits;
  searcher(): Promise<Searcher>;
  savedScripts(caller: Caller): Promise<SavedScript[]>;
}

const MOST_NAMES = 30;

export class CallerDocs implements Docs {
  constructor(
    private readonly library: Library,
    private readonly caller: Caller,
  ) {}

  private view(path?: string): Promise<View> {
    return viewOf(this.library.catalog, this.caller, path);
  }

  async listCallables(): Promise<CallableSummary[]> {
    const { entries } = await this.view();
    return entries.map(({ callable: { path, kind }, doc }) => ({
      path,
      kind,
      signature: signatureOf(doc),
      summary: summaryOf(doc.description),
    }));
  }

  async listTypes(): Promise<string[]> {
    return [...(await this.view()).types().keys()];
  }

  topics(): string[] {
    return topics().map((topic) => topic.name);
  }

  async listing({ prefix, cursor }: { prefix?: string; cursor?: string } = {}): Promise<string> {
    return listingText(await this.view(this.sourceOf(prefix ?? "")), prefix, cursor);
  }

  async search(query: string): Promise<SearchHit[]> {
    if (!query.trim()) return [];
    const [view, saved, searcher] = await Promise.all([
      this.view(),
      this.library.savedScripts(this.caller),
      this.library.searcher(),
    ]);
    return searcher.search(searchDocuments(view, saved), query).map(({ name, kind, line }) => ({ name, kind, line }));
  }

  async full(): Promise<string> {
    const view = await this.view();
    const types = [...view.types()].map(([name, shape]) => sections(`# ${name}`, typeSections(shape)));
    return sections(
      ...topics().map((topic) => topicPage(topic, this.library.limits)),
      ...types,
      ...view.entries.map(callablePage),
      ...unavailableNotes(view),
    );
  }

  async page(names: string): Promise<string> {
    const wanted = [
      ...new Set(
        names.split(",").map((name) => name.replace(/\["([^"]*)"\]/g, ".$1").replace(/^[\s`]+|[\s`]+$|\(\)/g, "")),
      ),
    ].filter(Boolean);
    if (wanted.length === 0 || wanted.length > MOST_NAMES) {
      throw new CallError(
        "invalid_input",
        `Give 1 to ${MOST_NAMES} names of callables, types, namespaces or topics, such as \`scripting\`.`,
      );
    }
    const pages = await Promise.all(wanted.map((name) => this.onePage(name)));
    const missing = pages.filter((page) => page instanceof CallError);
    const text = pages.map((page) => (page instanceof CallError ? page.message : page)).join("\n\n---\n\n");
    if (missing[0]) throw new CallError(missing[0].code, text);
    return text;
  }

  /** The source that a name lies in, if it plainly does. Then no other source can delay the answer. */
  private sourceOf(name: string): string | undefined {
    return this.library.catalog.roots(this.caller).find((root) => name === root || name.startsWith(`${root}.`));
  }

  private async onePage(name: string): Promise<string | CallError> {
    const { catalog, limits } = this.library;
    const topic = topics().find((each) => each.name === name);
    if (topic) return topicPage(topic, limits);
    if (name === "full") return this.full();
    const source = this.sourceOf(name);
    const view = await this.view(source);
    const [down] = source ? view.unavailable : [];
    if (down) return new CallError("unavailable", down.reason);
    const known = [
      ...view.entries.map(({ callable }) => callable.path),
      ...view.types().keys(),
      ...namespacesOf(view.entries),
    ];
    const alias = source && (await catalog.find(name, this.caller))?.path;
    const endings = [...new Set(known)].filter((each) => `.${each}`.toLowerCase().endsWith(`.${name.toLowerCase()}`));
    const found =
      known.find((each) => each === name || each === alias) ?? (endings.length === 1 ? endings[0] : undefined);
    if (found) return this.render(view, found);
    const saved = (await this.library.savedScripts(this.caller)).find((script) => script.name === name);
    if (saved)
      return sections(
        `# ${name}`,
        saved.description,
        `A saved script. Run it with \`${savedScriptCall(name)}\`, adding \`args\` if it takes any.`,
      );
    const byLastPart = known.filter((each) => nearest(name, [each.replace(/^.*\./, "")]).length);
    const offers = [...new Set([...endings, ...nearest(name, [...known, ...this.topics()]), ...byLastPart])].slice(
      0,
      5,
    );
    const hint = offers.length ? `Did you mean ${offers.map(quote).join(", ")}?` : "Try search, or list-callables.";
    return new CallError("not_found", `There is no page ${quote(name)}. ${hint}`);
  }

  private render(view: View, name: string): string {
    const entry = view.entries.find(({ callable }) => callable.path === name);
    if (entry) return callablePage(entry);
    const type = view.types().get(name);
    const inside = view.entries.filter(({ callable }) => callable.path.startsWith(`${name}.`));
    return sections(
      `# ${name}`,
      this.library.catalog.sources.find((source) => source.name === name)?.description,
      type && typeSections(type),
      inside.length > 0 && sections("## Callables", pageOfLines(linesFor(inside, name.split(".").length), 0, name)),
    );
  }
}
