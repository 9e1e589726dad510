// What the model reads: the listing, the pages and search, each built from what one caller may use.

import { CallError } from "../base/errors.js";
import { digestOf } from "../base/json.js";
import { once } from "../base/memo.js";
import { formatList, nearest, quote } from "../base/suggest.js";
import type { Callable, Kind, OverviewPurpose, Source } from "../catalog/callable.js";
import type { Caller } from "../catalog/caller.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Features } from "../catalog/features.js";
import type { Limits } from "../catalog/limits.js";
import { type SavedScript, savedScriptCall, searchDocuments } from "./documents.js";
import { linesFor, listingText, namespacesOf, pageOfLines } from "./listing.js";
import { callablePage, PrintedSoFar, sections, typeSections } from "./pages.js";
import type { Searcher } from "./search.js";
import { namedShapes } from "./shapes.js";
import { READ_TOPICS, type Topic, topicPage, topicsFor } from "./topics.js";
import type { Entry } from "./view.js";
import { signatureOf, summaryOf, unavailableNotes, type View, viewOf } from "./view.js";
import { wholeListing } from "./whole-listing.js";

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
  features(caller: Caller): Features;
  searcher(): Promise<Searcher>;
  savedScripts(caller: Caller): Promise<SavedScript[]>;
}

const MAX_NAMES = 30;

export class CallerDocs implements Docs {
  private readonly features = once(() => this.library.features(this.caller));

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
    return topicsFor(this.features()).map((topic) => topic.name);
  }

  async listing({ prefix, cursor }: { prefix?: string; cursor?: string } = {}): Promise<string> {
    const view = await this.view(this.sourceOf(prefix ?? ""));
    const whole = prefix || cursor ? undefined : await this.wholeListing(view);
    return whole ?? listingText(view, this.topics(), prefix, cursor);
  }

  private async wholeListing(view: View): Promise<string | undefined> {
    const { catalog } = this.library;
    const overviews = await this.overviews(catalog.sources, "listing");
    const introductions = catalog.sources.map((source, index) => {
      // A database's actions are a second source of the same name.
      if (catalog.sources.findIndex(({ name }) => name === source.name) < index) return undefined;
      if (!view.entries.some(({ callable }) => callable.path.startsWith(`${source.name}.`))) return undefined;
      const about = sections(source.description, source.instructions?.(this.caller));
      const overview = overviews.find((each) => each.source === source)?.text;
      return (about || overview) && `\`${source.name}\`: ${sections(about, overview)}`;
    });
    const functions = view.entries.filter(({ callable }) => !overviews.some(({ covers }) => covers(callable)));
    const text = view.entries.length
      ? wholeListing(
          introductions.filter((each) => each !== undefined),
          functions,
        )
      : undefined;
    return text && sections(text, ...unavailableNotes(view));
  }

  private async topicPage(topic: Topic): Promise<string> {
    const { catalog, limits } = this.library;
    const isDemo =
      this.features().has("tables") &&
      !!catalog.sources.find(({ name, overview }) => name === "work" && overview) &&
      !!(await catalog.find("work.todo.read", this.caller));
    const page = topicPage(topic, limits, this.features(), isDemo);
    return topic.name === "scripting" ? sections(page, `Topics: ${this.topics().map(quote).join(", ")}.`) : page;
  }

  async search(query: string): Promise<SearchHit[]> {
    if (!query.trim()) return [];
    const { library, caller } = this;
    const [viewKey, saved, searcher] = await Promise.all([
      library.catalog.viewKey(caller),
      library.savedScripts(caller),
      library.searcher(),
    ]);
    const list = async () => searchDocuments(await this.view(), topicsFor(this.features()), saved);
    const hits = await searcher.search(digestOf([viewKey, saved]), list, query);
    return hits.map(({ name, kind, line }) => ({ name, kind, line }));
  }

  /** A source's overview replaces the pages of its types, and one page for each action serves all its tables. */
  async full(): Promise<string> {
    const [view, said] = [await this.view(), new PrintedSoFar()];
    const overviews = await this.overviews(this.library.catalog.sources, "full");
    const isCovered = ({ callable }: Entry) => overviews.some(({ covers }) => covers(callable));
    const covered = view.entries.filter(isCovered);
    const samples = new Map(covered.toReversed().map((entry) => [entry.callable.path.replace(/\..*\./, "."), entry]));
    for (const { name } of namedShapes(covered.flatMap(({ doc }) => doc.output ?? []))) said.shapes.add(name);
    const types = [...view.types()].filter(([name]) => !said.shapes.has(name));
    const sampled = new Set(samples.values());
    return sections(
      ...(await Promise.all(topicsFor(this.features()).map((topic) => this.topicPage(topic)))),
      ...overviews.map(({ source, text }) =>
        sections(`# ${source.name}`, source.description, text, "Below, the pages of one table stand for those of all."),
      ),
      ...types.map(([name, shape]) => sections(`# ${name}`, typeSections(shape, said))),
      ...view.entries
        .filter((entry) => sampled.has(entry) || !isCovered(entry))
        .map((entry) => callablePage(entry, said)),
      ...unavailableNotes(view),
    );
  }

  private async overviews(sources: readonly Source[], purpose: OverviewPurpose) {
    const found = [];
    for (const source of sources) {
      const text = source.overview?.(this.caller, purpose);
      const own = text && (await source.callables(this.caller));
      if (own) found.push({ source, text, covers: (callable: Callable) => own.get(callable.path) === callable });
    }
    return found;
  }

  async page(names: string): Promise<string> {
    const wanted = [
      ...new Set(
        names.split(",").map((name) => name.replace(/\["([^"]*)"\]/g, ".$1").replace(/^[\s`]+|[\s`]+$|\(\)/g, "")),
      ),
    ].filter(Boolean);
    if (wanted.length === 0 || wanted.length > MAX_NAMES) {
      throw new CallError(
        "invalid_input",
        `Give 1 to ${MAX_NAMES} names of callables, types, namespaces or topics, such as \`scripting\`.`,
      );
    }
    const said = new PrintedSoFar();
    const pages: (string | CallError)[] = [];
    for (const name of wanted) pages.push(await this.onePage(name, said));
    const missing = pages.filter((page) => page instanceof CallError);
    const text = pages.map((page) => (page instanceof CallError ? page.message : page)).join("\n\n---\n\n");
    if (missing[0]) throw new CallError(missing[0].code, text);
    return text;
  }

  /** How to sign in to a source, for a caller who has yet to. */
  private async signInNote(name: string | undefined): Promise<string | undefined> {
    const { accounts } = this.library.catalog.sources.find((source) => source.name === name) ?? {};
    const error: unknown = await accounts?.assertSignedIn(this.caller).catch((thrown: unknown) => thrown);
    return error instanceof CallError && error.code === "sign_in_required" ? error.message : undefined;
  }

  /** The source that a name starts with, if any. Only that source is then listed, so no other can delay the answer. */
  private sourceOf(name: string): string | undefined {
    return this.library.catalog.roots(this.caller).find((root) => name === root || name.startsWith(`${root}.`));
  }

  private async onePage(name: string, said: PrintedSoFar): Promise<string | CallError> {
    const { catalog } = this.library;
    const topics = name.includes(".") ? [] : topicsFor(this.features());
    const named = (wanted: string) => topics.find((each) => each.name === wanted);
    // The topic `files` is newer than a source of that name may be.
    const isSource = name === "files" && this.sourceOf(name);
    const topic = isSource ? undefined : (named(name) ?? (READ_TOPICS.includes(name) ? named("query") : undefined));
    if (topic) return this.topicPage(topic);
    if (name === "full") return this.full();
    const source = this.sourceOf(name);
    const view = await this.view(source);
    const [down] = source ? view.unavailable : [];
    if (down) {
      const [signIn, own] = [await this.signInNote(source), catalog.sources.find((each) => each.name === source)];
      if (!signIn) return new CallError("unavailable", down.reason);
      return name === source
        ? sections(`# ${name}`, own?.description, signIn)
        : new CallError("sign_in_required", signIn);
    }
    const known = [
      ...view.entries.map(({ callable }) => callable.path),
      ...view.types().keys(),
      ...namespacesOf(view.entries),
    ];
    const alias = source && (await catalog.find(name, this.caller))?.path;
    const endings = [...new Set(known)].filter((each) => `.${each}`.toLowerCase().endsWith(`.${name.toLowerCase()}`));
    const found =
      known.find((each) => each === name || each === alias) ?? (endings.length === 1 ? endings[0] : undefined);
    if (found) return this.render(view, found, said);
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
    const roots = source ? [] : catalog.roots(this.caller);
    const sources = roots.length ? ` Each source has a page: ${formatList(roots.map(quote))}.` : "";
    return new CallError("not_found", `There is no page ${quote(name)}. ${hint}${sources}`);
  }

  private async render(view: View, name: string, said: PrintedSoFar): Promise<string> {
    const entry = view.entries.find(({ callable }) => callable.path === name);
    if (entry) return callablePage(entry, said);
    const type = view.types().get(name);
    const sources = this.library.catalog.sources.filter((source) => source.name === name);
    const [overview] = await this.overviews(sources, "page");
    const inside = view.entries.filter(
      ({ callable }) => callable.path.startsWith(`${name}.`) && !overview?.covers(callable),
    );
    return sections(
      `# ${name}`,
      sources[0]?.description,
      await this.signInNote(name),
      sources[0]?.instructions?.(this.caller),
      overview?.text,
      type && typeSections(type, said),
      inside.length > 0 && sections("## Callables", pageOfLines(linesFor(inside, name.split(".").length), 0, name)),
    );
  }
}
