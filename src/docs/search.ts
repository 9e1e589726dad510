// Full-text search over one caller's documents.

import { createHash } from "node:crypto";
import MiniSearch from "minisearch";
import { stemmer } from "stemmer";
import { compareText, unmarkedWords } from "../base/names.js";
import { nearest } from "../base/suggest.js";

export interface SearchDocument {
  name: string;
  kind: string;
  /** The line that a hit shows. */
  line: string;
  description: string;
  /** The names and descriptions of inputs and fields. */
  details: string;
  weight: number;
}

const MAX_HITS = 20;
const MAX_QUERY_WORDS = 40;
const MAX_INDEXES = 16;
const SYNONYM_WEIGHT = 0.5;
const ROOT_WEIGHT = 0.6;
const MIN_ROOT_LENGTH = 5;
const TYPO_WEIGHT = 0.8;
const BOOSTS = { title: 2, place: 1, description: 1, details: 0.4 };

const STOP_WORDS = new Set(
  `a about an and any are as at be been by can could did do does for from had has have how i if in into is it its me my
   need of on one or our please should so some than that the their them then there these this those to use used using
   want was we were what when where which while who will with would you your`.split(/\s+/),
);

// Everyday words that ask for the same thing.
const SYNONYMS = [
  "get show fetch retrieve read view see display load lookup",
  "list enumerate browse show",
  "search find lookup query locate",
  "create add new make insert",
  "add append attach",
  "update edit change modify set patch alter",
  "delete remove erase destroy drop",
  "write save store put",
  "run execute invoke launch start",
  "stop cancel abort halt",
  "send post submit",
  "move rename",
  "copy duplicate clone",
  "folder directory",
  "info information details metadata",
].map((group) => group.split(" ").map((word) => stemmer(word)));

const termsOf = (text: string) => unmarkedWords(text).filter((word) => !STOP_WORDS.has(word));

function buildIndex(documents: SearchDocument[]) {
  const vocabulary = new Set<string>();
  const index = new MiniSearch({
    fields: Object.keys(BOOSTS),
    tokenize: termsOf,
    processTerm: (word) => {
      vocabulary.add(word);
      return stemmer(word);
    },
  });
  index.addAll(
    documents.map(({ name, description, details }, id) => {
      const parts = name.split(".");
      return {
        id,
        title: parts.slice(parts.length > 1 ? 1 : 0).join(" "),
        place: parts.length > 1 ? parts[0] : "",
        description,
        details,
      };
    }),
  );
  // Typos are corrected on whole words, since a misspelled word stems badly.
  const spelling = new MiniSearch({ fields: ["id"] });
  spelling.addAll([...vocabulary].map((id) => ({ id })));
  return { index, spelling };
}

/**
 * Ranks with BM25. Each set of documents gets its own index, so that hidden callables cannot affect a caller's ranking.
 */
export class Searcher {
  private readonly indexes = new Map<string, ReturnType<typeof buildIndex>>();

  search(documents: SearchDocument[], query: string): SearchDocument[] {
    const { index, spelling } = this.indexOf(documents);
    const scoresOf = (term: string) =>
      index.search(term, { boost: BOOSTS, tokenize: (text) => [text], processTerm: (text) => text });
    const totals = new Map<number, number>();
    for (const word of new Set(termsOf(query.slice(0, 1000)).slice(0, MAX_QUERY_WORDS))) {
      const stem = stemmer(word);
      const variants = new Map(
        SYNONYMS.filter((group) => group.includes(stem))
          .flat()
          .map((term) => [term, SYNONYM_WEIGHT]),
      );
      if (variants.size === 0 && word.length > 3 && scoresOf(stem).length === 0) {
        const near = spelling
          .search(word, { fuzzy: word.length > 4 ? 2 : 1, prefix: true })
          .map((hit) => String(hit.id));
        const swapped = [...word].map(
          (letter, at) => word.slice(0, at) + (word[at + 1] ?? "") + letter + word.slice(at + 2),
        );
        for (const each of [
          ...nearest(word, near),
          ...near.filter((other) => other.startsWith(word)).slice(0, 3),
          ...swapped,
        ])
          variants.set(stemmer(each), TYPO_WEIGHT);
      }
      // The stemmer leaves some endings on, so "membership" would not find "member".
      for (let length = MIN_ROOT_LENGTH; length < stem.length; length++)
        variants.set(stemmer(word.slice(0, length)), ROOT_WEIGHT);
      variants.set(stem, 1);
      // A word counts once, by its best variant, however many synonyms a document has.
      const best = new Map<number, number>();
      for (const [term, weight] of variants) {
        for (const { id, score } of scoresOf(term)) best.set(id, Math.max(best.get(id) ?? 0, score * weight));
      }
      for (const [id, score] of best) totals.set(id, (totals.get(id) ?? 0) + score);
    }
    const exact = query.trim().toLowerCase();
    return documents
      .map((document, id) => ({
        document,
        score: document.name.toLowerCase() === exact ? Infinity : (totals.get(id) ?? 0) * document.weight,
      }))
      .filter(({ score }) => score > 0)
      .sort((a, b) => b.score - a.score || compareText(a.document.name, b.document.name))
      .slice(0, MAX_HITS)
      .map(({ document }) => document);
  }

  private indexOf(documents: SearchDocument[]) {
    const key = createHash("sha256").update(JSON.stringify(documents)).digest("base64");
    const built = this.indexes.get(key) ?? buildIndex(documents);
    this.indexes.delete(key);
    this.indexes.set(key, built);
    for (const oldest of this.indexes.keys()) if (this.indexes.size > MAX_INDEXES) this.indexes.delete(oldest);
    return built;
  }
}
