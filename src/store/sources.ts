// The built-in sources `state` and `scripts`.

import { z } from "zod";
import { fieldError } from "../base/errors.js";
import { once } from "../base/memo.js";
import { quote, suggestFrom } from "../base/suggest.js";
import type { Callable, CallContext, Kind, Source } from "../catalog/callable.js";
import { anyVisible } from "../catalog/catalog.js";
import { parseZodInput, shapeOfZod } from "../catalog/zod.js";
import type { StoreClient } from "./client.js";
import { KeyValueTransaction } from "./key-values.js";

interface Definition<Input extends z.ZodType> {
  kind: Kind;
  description: string;
  input: Input;
  output?: z.ZodType;
  returns?: string;
  example: string;
  run(input: z.output<Input>, keyValues: KeyValueTransaction, context: CallContext): Promise<unknown>;
}

const define = <Input extends z.ZodType>(definition: Definition<Input>): Definition<z.ZodType> => definition;

const key = z.string().min(1).max(256);
const name = z.string().regex(/^[\p{L}\d_][\p{L}\d_ ./-]{0,99}$/u, "use up to 100 letters, digits, spaces and _ . / -");
const anything = z.unknown().refine((value) => value !== undefined, "is required; to remove a key use state.delete");

const savedScript = z.object({
  script: z.string(),
  description: z.string().max(2000).optional(),
  args: z.unknown().optional(),
});
export type SavedScriptContent = z.output<typeof savedScript>;

const STATE = {
  get: define({
    kind: "get",
    description: "Get a value that you saved earlier.",
    input: z.object({ key }),
    returns: "The value, or nil.",
    example: 'return state.get({ key = "visits" })',
    run: (input, keyValues) => keyValues.get("state", input.key),
  }),
  set: define({
    kind: "update",
    description:
      "Save a value for later scripts. It is private to you, and kept as JSON: number keys outside a list come back as text.",
    input: z.object({ key, value: anything }),
    output: z.boolean(),
    example:
      'local visits = assert(state.get({ key = "visits" })) or 0\nreturn state.set({ key = "visits", value = visits + 1 })',
    run: (input, keyValues, context) => keyValues.set(context, "state", input.key, input.value),
  }),
  delete: define({
    kind: "delete",
    description: "Remove a saved value, if there is one.",
    input: z.object({ key }),
    output: z.boolean(),
    example: 'return state.delete({ key = "visits" })',
    run: (input, keyValues, context) => keyValues.set(context, "state", input.key, undefined),
  }),
  list: define({
    kind: "list",
    description: "List your saved values, by key.",
    input: z.object({ prefix: z.string().optional().describe("Only keys that start with this.") }),
    output: z.array(z.object({ key: z.string(), value: z.unknown() })),
    example: "return state.list({})",
    run: async ({ prefix = "" }, keyValues) =>
      (await keyValues.list("state"))
        .filter(([each]) => each.startsWith(prefix))
        .map(([each, value]) => ({ key: each, value })),
  }),
};

async function findScript(keyValues: KeyValueTransaction, wanted: string): Promise<SavedScriptContent> {
  const found = await keyValues.get("scripts", wanted);
  if (found) return found as SavedScriptContent;
  const names = (await keyValues.list("scripts")).map(([each]) => each);
  throw fieldError("not_found", `You have no script ${quote(wanted)}.${suggestFrom(wanted, names, "Scripts")}`, "name");
}

const SAVE_EXAMPLE =
  'assert(scripts.save({ name = "double", description = "Doubles n", script = "return args.n * 2" }))\n';

const scripts = (compile: (script: string) => Promise<void>) => ({
  save: define({
    kind: "create",
    description: "Save a script under a name, replacing any of that name. It is private to you, and search finds it.",
    input: z.object({
      name,
      ...savedScript.shape,
      args: z.unknown().optional().describe("A note on the arguments that it takes."),
    }),
    output: z.boolean(),
    example: `${SAVE_EXAMPLE}return scripts.list({})`,
    async run({ name: saved, ...content }, keyValues, context) {
      await compile(content.script);
      await keyValues.set(context, "scripts", saved, content);
    },
  }),
  run: define({
    kind: "call",
    description: "Run a saved script, with your rights and as part of this script.",
    input: z.object({ name, args: z.unknown().optional() }),
    returns: "What the script returns.",
    example: `${SAVE_EXAMPLE}return scripts.run({ name = "double", args = { n = 21 } })`,
    run: async (input, keyValues, context) =>
      context.evaluate((await findScript(keyValues, input.name)).script, input.args),
  }),
  get: define({
    kind: "get",
    description: "Get the text of a saved script.",
    input: z.object({ name }),
    output: savedScript.extend({ name: z.string() }),
    example: `${SAVE_EXAMPLE}return scripts.get({ name = "double" })`,
    run: async (input, keyValues) => ({ name: input.name, ...(await findScript(keyValues, input.name)) }),
  }),
  list: define({
    kind: "list",
    description: "List your saved scripts.",
    input: z.object({}),
    output: z.array(savedScript.omit({ script: true }).extend({ name: z.string() })),
    example: "return scripts.list({})",
    run: async (_input, keyValues) =>
      (await keyValues.list("scripts")).map(([each, content]) => ({
        name: each,
        ...(content as SavedScriptContent),
        script: undefined,
      })),
  }),
  delete: define({
    kind: "delete",
    description: "Delete a saved script.",
    input: z.object({ name }),
    output: z.boolean(),
    example: `${SAVE_EXAMPLE}return scripts.delete({ name = "double" })`,
    async run(input, keyValues, context) {
      await findScript(keyValues, input.name);
      await keyValues.set(context, "scripts", input.name, undefined);
    },
  }),
});

function sourceOf(source: string, definitions: Record<string, Definition<z.ZodType>>, client: StoreClient): Source {
  const callables = new Map<string, Callable>();
  for (const [verb, { kind, input, output, run, ...texts }] of Object.entries(definitions)) {
    const describe = once(() => ({
      ...texts,
      input: shapeOfZod(source, input, "input"),
      output: output && shapeOfZod(source, output, "output"),
    }));
    callables.set(`${source}.${verb}`, {
      path: `${source}.${verb}`,
      kind,
      transactional: true,
      delegates: kind === "call",
      allows: () => true,
      describe,
      parse: (value) => parseZodInput(input, describe().input, value),
      run(value, context) {
        return run(
          value,
          context.scope.transaction.join(client, () => new KeyValueTransaction(client, context)),
          context,
        );
      },
    });
  }
  return { name: source, isOpenTo: (caller) => anyVisible(callables, caller), callables: () => callables };
}

/** `state` and `scripts`. `compile` rejects when a script has a syntax error. */
export const storeSources = (client: StoreClient, compile: (script: string) => Promise<void>): Source[] => [
  sourceOf("state", STATE, client),
  sourceOf("scripts", scripts(compile), client),
];
