// Full-text search over one caller's documents.

import { setImmediate } from "node:timers/promises";
import MiniSearch from "minisearch";
import { stemmer } from "stemmer";
import { BoundedMap, memo } from "../base/memo.js";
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

interface Scores {
  ids: Uint32Array;
  scores: Float64Array;
}

const MIN_COMMON_COUNT = 1000;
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

/** Scripts that put no spaces between words. */
const UNSPACED = /([\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}ー\p{sc=Thai}\p{sc=Lao}\p{sc=Khmer}\p{sc=Myanmar}]+)/u;
const segmenter = new Intl.Segmenter("en", { granularity: "word" });

/** A query and a text may be split differently, so pairs of ideographs and of katakana count as words too. */
function unspacedWords(text: string): string[] {
  const words = [...segmenter.segment(text)].map(({ segment }) => segment);
  const pairs = [...text.matchAll(/(?=(\p{sc=Han}{2}|[\p{sc=Katakana}ー]{2}))./gu)].map(([, pair = ""]) => pair);
  return [...new Set([...words.filter((word) => !/^\p{sc=Hiragana}$/u.test(word)), ...pairs])];
}

const termsOf = (text: string) =>
  text
    .normalize("NFKC")
    .split(UNSPACED)
    .flatMap((part, index) => (index % 2 ? unspacedWords(part) : unmarkedWords(part)))
    .filter((word) => !STOP_WORDS.has(word));

/** It yields between chunks, so that a large catalog does not hold up other requests. */
async function buildIndex(documents: SearchDocument[]) {
  /** How often each word occurs. */
  const vocabulary = new Map<string, number>();
  const index = new MiniSearch({
    fields: Object.keys(BOOSTS),
    tokenize: termsOf,
    processTerm: (word) => {
      vocabulary.set(word, (vocabulary.get(word) ?? 0) + 1);
      return stemmer(word);
    },
  });
  await index.addAllAsync(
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
    { chunkSize: 500 },
  );
  // Typos are corrected on whole words, since a misspelled word stems badly.
  const spelling = new MiniSearch({ fields: ["id"] });
  spelling.addAll([...vocabulary.keys()].map((id) => ({ id })));
  const byName = new Map(documents.map(({ name }, id) => [name.toLowerCase(), id]));
  const score = (term: string): Scores => {
    const hits = index.search(term, { boost: BOOSTS, tokenize: (text) => [text], processTerm: (text) => text });
    return { ids: Uint32Array.from(hits, ({ id }) => id), scores: Float64Array.from(hits, (hit) => hit.score) };
  };
  // Scoring a word that thousands of documents have is most of a search's time, so it is done once.
  const common = new Map<string, Scores>();
  for (const [word, count] of vocabulary) {
    if (count < MIN_COMMON_COUNT) continue;
    memo(common, stemmer(word), () => score(stemmer(word)));
    await setImmediate();
  }
  return { documents, byName, spelling, scoresOf: (term: string) => common.get(term) ?? score(term) };
}

/**
 * Ranks with BM25. Each view of the catalog gets its own index, so that hidden callables cannot affect a caller's ranking.
 */
export class Searcher {
  private readonly indexes = new BoundedMap<string, ReturnType<typeof buildIndex>>(MAX_INDEXES);

  /** `list` is called only for a `viewKey` that has no index yet. */
  async search(viewKey: string, list: () => Promise<SearchDocument[]>, query: string): Promise<SearchDocument[]> {
    const building = this.indexes.get(viewKey) ?? list().then(buildIndex);
    this.indexes.set(viewKey, building);
    building.catch(() => this.indexes.delete(viewKey));
    const { documents, byName, spelling, scoresOf } = await building;
    const totals = new Float64Array(documents.length);
    for (const word of new Set(termsOf(query.slice(0, 1000)).slice(0, MAX_QUERY_WORDS))) {
      const stem = stemmer(word);
      const variants = new Map(
        SYNONYMS.filter((group) => group.includes(stem))
          .flat()
          .map((term) => [term, SYNONYM_WEIGHT]),
      );
      if (variants.size === 0 && word.length > 3 && scoresOf(stem).ids.length === 0) {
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
      const best = new Float64Array(documents.length);
      for (const [term, weight] of variants) {
        const { ids, scores } = scoresOf(term);
        ids.forEach((id, at) => {
          best[id] = Math.max(best[id] ?? 0, (scores[at] ?? 0) * weight);
        });
      }
      best.forEach((score, id) => {
        totals[id] = (totals[id] ?? 0) + score * (documents[id]?.weight ?? 0);
      });
    }
    const exact = byName.get(query.trim().toLowerCase());
    if (exact !== undefined) totals[exact] = Infinity;
    const cutoff = totals.toSorted().at(-MAX_HITS) ?? 0;
    return documents
      .flatMap((document, id) => {
        const score = totals[id] ?? 0;
        return score > 0 && score >= cutoff ? { document, score } : [];
      })
      .sort((a, b) => b.score - a.score || compareText(a.document.name, b.document.name))
      .slice(0, MAX_HITS)
      .map(({ document }) => document);
  }
}
