// Guesses from an operation's name whether it reads or writes.

import { words } from "../../base/names.js";
import type { Kind } from "../../catalog/callable.js";
import { comment, flow } from "./yaml.js";

const READING =
  "search query list find lookup get fetch read retrieve describe count show view preview check validate".split(" ");
const WRITING =
  "revoke delete remove create add send set update reset logout cancel start stop trigger run enable disable uninstall write edit move mark".split(
    " ",
  );

export const ALLOW_LINES = [
  "allow:",
  "  read: true",
  "  # write: [{ when: { role: admin } }]",
  "# approve: true   # a person confirms each write",
];

/** Proposes `reads` and `writes` where the first verb of a name contradicts its method or annotation. */
export function proposedKinds(
  entries: { name: string; isRead: boolean; kind?: Kind; description?: string }[],
): string[] {
  const verbOf = (name: string) =>
    words(name.replace(/^.*\./, "")).find((word) => [...READING, ...WRITING].includes(word)) ?? "";
  const named = (isRead: boolean, verbs: string[]) =>
    entries.filter((each) => each.isRead === isRead && verbs.includes(verbOf(each.name))).map(({ name }) => name);
  // "Mark as read" names no reading, and nor does anything that is sent with PUT, PATCH or DELETE.
  const surelyWrites = (name: string) =>
    entries.some(
      (each) =>
        each.name === name &&
        (each.kind === "update" ||
          each.kind === "delete" ||
          WRITING.includes(words(each.description ?? "")[0]?.replace(/s$/, "") ?? "") ||
          /(^|_)(mark|as)_/.test(name)),
    );
  const [reads, writes] = [named(false, READING).filter((name) => !surelyWrites(name)), named(true, WRITING)];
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
