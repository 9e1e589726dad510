import { truncateSync } from "node:fs";
import { join } from "node:path";
import { loadConfig } from "tidelock";
import { expect, test } from "vitest";
import { tempFolder } from "../support/apps.js";
import { tidelock } from "../support/processes.js";

const load = (text, name = "tidelock.yaml") => loadConfig(join(tempFolder({ [name]: text }), name));

test.each(["", "\ufeff \n"])("a script file that holds only %j is refused", async (text) => {
  const answer = await tidelock(["eval", "--demo", "-f", "s.lua"], { cwd: tempFolder({ "s.lua": text }) });
  expect(answer).toEqual({ code: 2, stdout: "", stderr: "tidelock: s.lua is empty.\n" });
});

test.each([
  ["in the indentation", "sources:\n\u00a0\u00a0db:\n    sql: a.db\n", "line 2 has a no-break space (U+00A0)"],
  ["in all indentation", "sources:\n\u00a0\u00a0db:\n\u00a0\u00a0\u00a0\u00a0sql: a.db\n", "line 2 has a no-break"],
  ["after a key", "name: x\nreadOnly:\u00a0true\nsources: {}\n", "line 2 has a no-break space"],
  ["after the only key of a mapping", "sources:\n  db:\n    sql:\u00a0a.db\n", "line 3 has a no-break space"],
  ["before a value", "sources:\n  db:\n    sql: \u00a0a.db\n", "line 3 has a no-break space"],
  [
    "after a dash",
    "sources:\n  db:\n    sql: a.db\n    approve:\n      -\u00a0delete\n",
    "line 5 has a no-break space",
  ],
  ["of zero width", "\u200bname: x\n", "line 1 has an invisible character (U+200B)"],
])("YAML with a false space %s is refused with its line", (_, text, cause) =>
  expect(load(text)).rejects.toThrow(cause),
);

test.each([
  ["tidelock.yaml", "```yaml\nsources:\n  db:\n    sql: a.db\n```\n"],
  ["tidelock.json", '```json\n{ "sources": {} }\n```\n'],
])("a Markdown fence around %s is named", (name, text) =>
  expect(load(text, name)).rejects.toThrow("line 1 is a Markdown code fence"),
);

test("no-break spaces and fences inside a text value are kept", async () => {
  const config = await load(
    "name: a\u00a0b\nglobals:\n  note: |\n    Note:\u00a0one\n    ```\n    \u00a0two\n    ```\nsources: {}\n",
  );
  expect(config).toMatchObject({ name: "a\u00a0b", globals: { note: "Note:\u00a0one\n```\n\u00a0two\n```\n" } });
});

test("a file over the size limit is refused", async () => {
  const file = join(tempFolder({ "big.yaml": "" }), "big.yaml");
  truncateSync(file, 129 * 2 ** 20);
  await expect(loadConfig(file)).rejects.toThrow("is larger than 128 MB");
});
