// The callables for an MCP server's resources.

import { z } from "zod";
import { CallError, type Problem, rejectProblems } from "../../base/errors.js";
import { asRecord, type Fields } from "../../base/json.js";
import type { Callable, CallableDoc, CallContext } from "../../catalog/callable.js";
import { conform } from "../../catalog/conform.js";
import { allows } from "../../catalog/rules.js";
import { ANY, type Shape } from "../../catalog/shape.js";
import { type NamedOperation, needsApproval, type Policy } from "../policy.js";
import type { McpConnection } from "./connection.js";
import { assertWithin } from "./results.js";

type Connection = Pick<McpConnection<unknown>, "request" | "credentials">;

const MAX_PAGES = 1000;
const TEXT: Shape = { type: "string" };
const record = (required: string[], optional: string[]): Shape => ({
  type: "object",
  fields: [...required, ...optional].map((name) => ({ name, shape: TEXT, required: required.includes(name) })),
});

const DOCS: Record<"list" | "read", CallableDoc> = {
  list: {
    description: "List the server's resources. One with `uriTemplate` in place of `uri` stands for many.",
    input: record([], []),
    output: {
      type: "array",
      items: { ...record(["name"], ["uri", "uriTemplate", "description", "mimeType"]), rest: ANY },
    },
  },
  read: {
    description: "Read a resource, or follow a tool's resource link. Each part has `text`, or `blob` in base64.",
    input: record(["uri"], []),
    output: { type: "array", items: record(["uri"], ["mimeType", "text", "blob"]) },
  },
};

async function ask(
  connection: Connection,
  method: string,
  params: Fields,
  { signal, limits }: CallContext,
): Promise<Fields> {
  const reply = await connection.request("resources", { signal, isRead: true }, (client, options) =>
    client.request({ method, params }, z.looseObject({}), options),
  );
  return assertWithin(reply, limits.replyBytes);
}

async function listAll(connection: Connection, method: string, key: string, context: CallContext): Promise<unknown[]> {
  const [all, cursors]: [unknown[], Set<unknown>] = [[], new Set()];
  let cursor: unknown;
  do {
    const page = await ask(connection, method, cursor ? { cursor } : {}, context);
    all.push(...[page[key] ?? []].flat());
    assertWithin(all, context.limits.replyBytes);
    cursor = page.nextCursor;
    if (cursors.has(cursor) || cursors.size >= MAX_PAGES)
      throw new CallError("upstream_error", "The server's list of resources does not end.");
    cursors.add(cursor);
  } while (cursor);
  return all;
}

export const resourceSubjects = (source: string): (NamedOperation & { verb: "list" | "read" })[] =>
  (["list", "read"] as const).map((verb) => ({
    verb,
    names: [`${source}.resources.${verb}`, `resources.${verb}`],
    kind: verb === "list" ? "list" : "get",
  }));

export function resourceCallable(
  subject: ReturnType<typeof resourceSubjects>[number],
  policy: Policy,
  connection: Connection,
): Callable<Fields> {
  const [doc, rule] = [DOCS[subject.verb], policy.ruleFor(subject)];
  async function run(input: Fields, context: CallContext): Promise<unknown> {
    if (subject.verb === "read") return (await ask(connection, "resources/read", input, context)).contents;
    const listed = await listAll(connection, "resources/list", "resources", context);
    // Many servers have no templates, and refuse the question.
    const templates = await listAll(connection, "resources/templates/list", "resourceTemplates", context).catch(
      (error: unknown) =>
        error instanceof CallError && /method not found/i.test(error.message) ? [] : Promise.reject(error),
    );
    return [...listed, ...templates];
  }
  return {
    path: subject.names[0] ?? "",
    kind: subject.kind,
    needsApproval: needsApproval(policy.config.approve, subject),
    rule,
    allows: (caller) => allows(rule, caller),
    describe: () => doc,
    parse(given) {
      const problems: Problem[] = [];
      // A link's other keys are ignored, so that it can be passed as it is.
      const { type, uri } = asRecord(given) ?? {};
      const fitted = conform(type === "resource_link" ? { uri } : (given ?? {}), doc.input, problems);
      rejectProblems(problems);
      return fitted as Fields;
    },
    run: async (input, context) => connection.credentials.fromData(await run(input, context)),
  };
}
