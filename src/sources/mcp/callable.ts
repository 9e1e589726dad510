// Turns one tool of an MCP server into a callable.

import { CallError, type Problem, rejectProblems } from "../../base/errors.js";
import { type Fields, isRecord } from "../../base/json.js";
import { once } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import type { Callable, CallContext } from "../../catalog/callable.js";
import { conform } from "../../catalog/conform.js";
import { allows } from "../../catalog/rules.js";
import { ShapeReader } from "../../catalog/shape.js";
import { Pager } from "../paging/pager.js";
import { type NamedOperation, needsApproval, type Policy } from "../policy.js";
import type { McpConnection } from "./connection.js";
import { assertSuccess, dataOf, pageOf, structuredOf } from "./results.js";
import type { Tool } from "./tools.js";

const NEEDS_TASK = "runs only as an MCP task, which Tidelock does not support, so it cannot be called.";

const shapeOf = (schema: unknown) => new ShapeReader(schema).read(schema);

/** The SDK cannot send integers beyond 2^53, so they are sent as strings of digits. */
const withoutBigInts = (input: unknown): Fields =>
  JSON.parse(
    JSON.stringify(input, (_key, value: unknown) => (typeof value === "bigint" ? String(value) : value)),
  ) as Fields;

/** The first of the operation's names is the callable's path. Errors in its settings are added to `faults`. */
export function toolCallable(
  tool: Tool,
  subject: NamedOperation,
  policy: Policy,
  connection: Pick<McpConnection<unknown>, "request" | "prepare" | "credentials">,
  faults: string[],
): Callable<Fields> {
  const [path = ""] = subject.names;
  const { credentials } = connection;
  const [rule, isRead] = [policy.ruleFor(subject), subject.kind === "get"];
  const [input, output] = [shapeOf(tool.inputSchema), tool.outputSchema && shapeOf(tool.outputSchema)];
  const paging = policy.pagingFor(subject, (declared) => Pager.missingInput(declared, input), faults);
  const pager = once(() => new Pager(path, input, output, paging));
  // A glob's `false` may well match tools that give no list.
  const isDeclaredList =
    !!(paging && (paging.cursor ?? paging.offset ?? paging.page)) ||
    subject.names.some((name) => policy.config.paging?.[name] === false);
  const validates = policy.validates(subject);
  const areBlocks = (paging || undefined)?.items ? false : undefined;
  const ask = async (values: Fields, { signal, limits }: CallContext) =>
    assertSuccess(
      path,
      await connection.request(tool.name, { signal, isRead }, (client, options) =>
        client.callTool({ name: tool.name, arguments: withoutBigInts(values) }, options),
      ),
      credentials,
      limits.replyBytes,
    );
  return {
    path,
    kind: subject.kind,
    needsApproval: needsApproval(policy.config.approve, subject),
    rule,
    allows: (caller) => allows(rule, caller),
    describe: once(() => {
      const shown = credentials.fromData(tool) as Tool;
      return {
        description: tool.needsTask ? `It ${NEEDS_TASK}` : (shown.description ?? tool.name),
        input: shapeOf(shown.inputSchema),
        output: shown.outputSchema && shapeOf(shown.outputSchema),
        isPaged: isRead && pager().isPaged,
        returns: [
          !output && "JSON comes as a table, other text as a string, and several parts as a list.",
          isRead && pager().description,
        ]
          .filter(Boolean)
          .join(" "),
      };
    }),
    parse(given) {
      if (tool.needsTask) throw new CallError("invalid_input", `${quote(path)} ${NEEDS_TASK}`);
      const problems: Problem[] = [];
      const fitted = conform(given ?? {}, input, problems);
      if (validates || !isRecord(fitted)) rejectProblems(credentials.fromData(problems) as Problem[]);
      return fitted as Fields;
    },
    async run(values, context) {
      const result = await ask(values, context);
      // A tool that is declared a list gives one, however many blocks it sends.
      const isList = isDeclaredList && !result.structuredContent;
      return credentials.fromData(isList ? (pageOf(path, result, areBlocks).data ?? []) : dataOf(result));
    },
    prepare: () => connection.prepare(),
    walkInput: (given) => pager().firstInput(given),
    async raw(values, context) {
      const result = await ask(values, context);
      return credentials.fromData({ content: result.content ?? [], structured: structuredOf(result) });
    },
    page(values, position, context) {
      const fetch = async (asked: Fields, _url?: string, itemsPath?: string[]) =>
        pageOf(path, await ask(asked, context), itemsPath ? itemsPath.length === 0 : areBlocks);
      return pager().page({ values, fetch, redact: credentials.fromData }, position);
    },
  };
}
