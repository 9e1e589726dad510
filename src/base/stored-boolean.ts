/** The pairs of words that a text column may use for true and false. */
const WORDS = [
  ["t", "f"],
  ["true", "false"],
  ["y", "n"],
  ["yes", "no"],
  ["1", "0"],
] as const;

const capitalized = (word: string) => word.charAt(0).toUpperCase() + word.slice(1);

export const BOOLEAN_WORDS: readonly string[][] = WORDS.flatMap((pair) => [
  [...pair],
  pair.map((word) => word.toUpperCase()),
  pair.map(capitalized),
]);

export const wordsFor = (truth: boolean): string[] => [
  ...new Set(BOOLEAN_WORDS.map((pair) => pair[truth ? 0 : 1] ?? "")),
];

/** Any number but 0 is true. A value that is not a boolean in any form is returned unchanged. */
export function readBoolean(stored: unknown): unknown {
  if (typeof stored === "number" || typeof stored === "bigint") return Number(stored) !== 0;
  const pair = BOOLEAN_WORDS.find((each) => each.includes(stored as string));
  return pair ? pair[0] === stored : stored;
}
