// Guesses from an operation's name whether it reads or writes.

import { words } from "../../base/names.js";
import { comment, flow } from "./yaml.js";

const READING =
  "search query list find lookup get fetch read retrieve describe count show view preview check validate".split(" ");
const WRITING =
  "revoke delete remove create add send set update reset logout cancel start stop trigger run enable disable uninstall write edit move".split(
    " ",
  );

export const ALLOW_LINES = [
  "allow:",
  "  read: true",
  "  # write: [{ when: { role: admin } }]",
  "# approve: true   # a person confirms each write",
];

/** Proposes `reads` and `writes` where the first verb of a name contradicts its method or annotation. */
export function proposedKinds(entries: { name: string; isRead: boolean }[]): string[] {
  const verbOf = (name: string) =>
    words(name.replace(/^.*\./, "")).find((word) => [...READING, ...WRITING].includes(word)) ?? "";
  const named = (isRead: boolean, verbs: string[]) =>
    entries.filter((each) => each.isRead === isRead && verbs.includes(verbOf(each.name))).map(({ name }) => name);
  const [reads, writes] = [named(false, READING), named(true, WRITING)];
  return [
    ...(reads.length
      ? [
          comment("These count as writes, but their names say that they only read. Check each, and then use:"),
          `# reads: ${flow(reads)}`,
        ]
      : []),
    ...(writes.length
      ? [
          comment("These count as reads, but their names say that they change something. Check each, and then use:"),
          `# writes: ${flow(writes)}`,
        ]
      : []),
  ];
}
