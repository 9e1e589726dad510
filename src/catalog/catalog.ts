// Finds and lists the callables that one caller may use, across all sources.

import { randomUUID } from "node:crypto";
import { CallError } from "../base/errors.js";
import { digestOf } from "../base/json.js";
import { memo } from "../base/memo.js";
import { compareText } from "../base/names.js";
import { didYouMean, formatList, quote } from "../base/suggest.js";
import { type Awaitable, type Callable, type Callables, isWrite, type Source } from "./callable.js";
import { type Caller, isInScope } from "./caller.js";
import { addFeaturesOf, type Feature } from "./features.js";

export const isVisible = (callable: Callable, caller: Caller): boolean =>
  (isInScope(caller, callable.batchOf ?? callable.path) ||
    (!!callable.formerPath && isInScope(caller, callable.formerPath))) &&
  callable.allows(caller);

const isUsable = (callable: Callable, caller: Caller) =>
  !(caller.readOnly && isWrite(callable)) && isVisible(callable, caller);

/** A source makes a new map whenever its callables change. */
const versions = new WeakMap<Callables, string>();

export function anyVisible(callables: Callables, caller: Caller): boolean {
  for (const callable of callables.values()) if (isVisible(callable, caller)) return true;
  return false;
}

export const anyWrite = (callables: Callables, caller: Caller): boolean =>
  [...callables.values()].some((callable) => isWrite(callable) && isVisible(callable, caller));

/** The callables that one caller may use, sorted by path, and the sources that are down. */
export interface Listing {
  callables: Callable[];
  unavailable: { source: string; reason: string }[];
}

const rootOf = (path: string) => path.split(".", 1)[0] ?? "";

export class Catalog {
  private readonly byRoot = new Map<string, Source[]>();

  constructor(readonly sources: readonly Source[]) {
    for (const source of sources) this.byRoot.set(source.name, [...(this.byRoot.get(source.name) ?? []), source]);
  }

  /** The global names under which this caller finds callables. */
  roots(caller: Caller): string[] {
    const roots: string[] = [];
    for (const [name, sources] of this.byRoot) if (sources.some((source) => source.isOpenTo(caller))) roots.push(name);
    return roots;
  }

  /** It waits for no backend, so an API or an MCP server is judged by its settings. Without a caller: anyone's. */
  features(caller?: Caller): Set<Feature> {
    const features = new Set<Feature>();
    for (const source of this.sources) {
      if (caller && !source.isOpenTo(caller)) continue;
      const { upstream } = source;
      if (!upstream) {
        const callables = source.callables(caller ?? {});
        for (const callable of callables instanceof Promise ? [] : callables.values())
          if (!caller || isUsable(callable, caller)) addFeaturesOf(callable, features);
        continue;
      }
      features.add("paging").add("raw");
      if (!caller || (!caller.readOnly && upstream.mayWrite(caller))) features.add("writes").add("external-writes");
      if (source.accounts) features.add("sign-in");
      if (upstream.mayNeedApproval) features.add("approvals");
    }
    return features;
  }

  /** Equal for two callers only if they get the same pages. */
  async viewKey(caller: Caller): Promise<string> {
    const keyOf = async (source: Source) => {
      if (!source.isOpenTo(caller)) return "";
      const callables = await source.callables(caller);
      const seen = () => [...callables.values()].map((callable) => Number(isVisible(callable, caller))).join("");
      return `${memo(versions, callables, randomUUID)} ${source.viewKey?.(caller) ?? seen()}`;
    };
    const keys = await Promise.all(this.sources.map((source) => keyOf(source).catch(() => "unavailable")));
    return digestOf([keys, !!caller.readOnly, caller.only]);
  }

  /** Undefined for a hidden callable, exactly as for one that does not exist. */
  find(path: string, caller: Caller): Awaitable<Callable | undefined> {
    const visibleIn = (callables: Callables) => {
      const callable = callables.get(path);
      return callable && isVisible(callable, caller) ? callable : undefined;
    };
    for (const source of this.byRoot.get(rootOf(path)) ?? []) {
      const callables = source.callables(caller);
      if (callables instanceof Promise) return callables.then(visibleIn);
      if (callables.has(path)) return visibleIn(callables);
    }
    return undefined;
  }

  /** With `path`, lists only the source that the path starts in, so that a slow other source cannot delay it. */
  async list(caller: Caller, path?: string): Promise<Listing> {
    const sources = path === undefined ? this.sources : (this.byRoot.get(rootOf(path)) ?? []);
    const unavailable: Listing["unavailable"] = [];
    const usable = (callable: Callable) => isUsable(callable, caller);
    const found = await Promise.all(
      sources.map(async (source) => {
        if (!source.isOpenTo(caller)) return [];
        try {
          return [...new Set((await source.callables(caller)).values())].filter(usable);
        } catch (error) {
          if (!(error instanceof CallError)) throw error;
          unavailable.push({ source: source.name, reason: error.message });
          return [];
        }
      }),
    );
    unavailable.sort((a, b) => compareText(a.source, b.source));
    return { callables: found.flat().sort((a, b) => compareText(a.path, b.path)), unavailable };
  }

  async unknown(path: string, caller: Caller): Promise<CallError> {
    const paths = (await this.list(caller, path)).callables.map((callable) => callable.path);
    const parts = path.split(".");
    const inside = (namespace: string) => [
      ...new Set(
        paths
          .filter((each) => each.startsWith(`${namespace}.`))
          .map((each) => rootOf(each.slice(namespace.length + 1))),
      ),
    ];
    let known = Math.min(parts.length, 20);
    while (known > 0 && inside(parts.slice(0, known).join(".")).length === 0) known--;
    const namespace = parts.slice(0, known).join(".");
    // Suggest paths that differ only in the first wrong segment.
    const [, ...rest] = parts.slice(known);
    const corrected = inside(namespace).map((name) => [namespace, name, ...rest].join("."));
    const candidates = corrected.filter((each) => paths.includes(each));
    const sameEnding = paths.filter((each) => each.endsWith(`.${parts.at(-1)}`));
    const hint =
      sameEnding.length === 1
        ? ` Did you mean ${quote(sameEnding[0] ?? "")}?`
        : didYouMean(path, candidates.length ? candidates : paths);
    const contents = known ? ` ${quote(namespace)} has: ${formatList(inside(namespace))}.` : "";
    const lead =
      known === parts.length
        ? `${quote(path)} is a namespace, not a callable.`
        : `Unknown callable ${quote(path)}.${hint}`;
    return new CallError("unknown_callable", lead + contents);
  }
}
