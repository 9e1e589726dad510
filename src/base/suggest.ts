// Helpers for error messages: "did you mean", lists of names, truncation and escaping.

const MAX_COMPARED_LENGTH = 120;

/** Edit distance in which swapping two adjacent characters counts as one edit. */
function distance(a: string, b: string): number {
  let twoBack: number[] = [];
  let previous = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const replaced = (previous[j - 1] ?? 0) + (a[i - 1] === b[j - 1] ? 0 : 1);
      let cost = Math.min(replaced, (previous[j] ?? 0) + 1, (row[j - 1] ?? 0) + 1);
      if (i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1]) {
        cost = Math.min(cost, (twoBack[j - 2] ?? 0) + 1);
      }
      row.push(cost);
    }
    twoBack = previous;
    previous = row;
  }
  return previous[b.length] ?? 0;
}

const normalize = (name: string) =>
  name
    .slice(0, MAX_COMPARED_LENGTH)
    .toLowerCase()
    .replace(/[_\-\s]/g, "");

const maxEditsFor = (wanted: string) => Math.max(1, Math.min(4, Math.floor((wanted.length + 1) / 3)));

/** Whether `name` is `known` with a few letters wrong, and not another word that contains it. */
export const isTypoOf = (name: string, known: string): boolean =>
  distance(normalize(name), normalize(known)) <= maxEditsFor(normalize(known));

/** The candidates that `name` could be a typo of, best first. */
export function nearest(name: string, candidates: Iterable<string>, max = 3): string[] {
  const wanted = normalize(name);
  const maxEdits = maxEditsFor(wanted);
  const scored: [score: number, candidate: string][] = [];
  for (const candidate of new Set(candidates)) {
    const other = normalize(candidate);
    const gap = Math.abs(other.length - wanted.length);
    const edits = gap <= maxEdits ? distance(wanted, other) : Infinity;
    const overlaps = Math.min(wanted.length, other.length) > 2 && (other.includes(wanted) || wanted.includes(other));
    if (edits <= maxEdits && edits < wanted.length) scored.push([edits, candidate]);
    else if (overlaps) scored.push([maxEdits + 1 + gap, candidate]);
  }
  scored.sort((a, b) => a[0] - b[0] || (a[1] < b[1] ? -1 : 1));
  return scored.slice(0, max).map(([, candidate]) => candidate);
}

export function didYouMean(name: string, candidates: Iterable<string>, max = 1): string {
  const found = nearest(name, candidates, max);
  return found.length ? ` Did you mean ${found.map(quote).join(" or ")}?` : "";
}

const MAX_LISTED = 40;

export function formatList(names: readonly string[]): string {
  const more = names.length - MAX_LISTED;
  return names.slice(0, MAX_LISTED).join(", ") + (more > 0 ? ` and ${more} more` : "");
}

/** The sentences that follow "Unknown …" in an error: the nearest name, then the list of valid names. */
export function suggestFrom(name: string, candidates: readonly string[], label: string): string {
  return `${didYouMean(name, candidates)} ${label}: ${candidates.length ? formatList(candidates) : "none"}.`;
}

export const truncate = (text: string, length: number): string =>
  text.length > length ? `${text.slice(0, length - 1).replace(/[\ud800-\udbff]$/, "")}…` : text;

export const quote = (name: string): string => `\`${truncate(name, MAX_COMPARED_LENGTH)}\``;

/** Escapes the characters that could control a terminal, or reorder or hide text. */
export const printable = (text: string): string =>
  text.replace(/[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069\u2028\u2029\u200b\u2060\ufeff]/gu, unicodeEscaped);

export const unicodeEscaped = (text: string): string =>
  text.replace(/./gs, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
