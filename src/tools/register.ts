// The four MCP tools, and how they are added to a server of either SDK version.

import type { App, Core } from "../app/core.js";
import { coreOf } from "../app/core.js";
import { featuresOf } from "../app/features.js";
import { CallError, messageOf } from "../base/errors.js";
import { once } from "../base/memo.js";
import type { Awaitable } from "../catalog/callable.js";
import type { Caller } from "../catalog/caller.js";
import type { Features } from "../catalog/features.js";
import type { FileAccess } from "../files/service.js";
import { refuseUnknownKeys } from "./arguments.js";
import { exchangeOf, type ProtocolServer, type SdkContext } from "./exchange.js";
import type { OpenCalls } from "./open-calls.js";
import { mountFiles } from "./resources.js";
import type { Exchange, Tool } from "./tool.js";
import { answerOf, inputSchemas, TOOLS } from "./tools.js";

/** The SDK's own context for the request, with `authInfo` at the top level in both SDK versions. */
export interface RequestContext {
  authInfo?: { token: string; clientId: string; scopes: string[]; extra?: Record<string, unknown> };
  sessionId?: string;
  [key: string]: unknown;
}

/** Says who is calling. Returning nothing, or throwing, refuses the call. */
export type Identify = (context: RequestContext) => Awaitable<Caller | null | undefined>;

/** The options of `registerTools`. */
export interface RegisterOptions {
  /** A prefix for each tool's name: `"shop_"` gives `shop_eval`. */
  prefix?: string;
}

/** An `McpServer` of `@modelcontextprotocol/sdk` 1.x or `@modelcontextprotocol/server` 2.x. */
export interface ToolServer {
  server: object;
  registerTool(name: string, config: never, handler: never): unknown;
  registerResource?(name: string, template: never, config: never, read: never): unknown;
}

function annotationsOf(tool: Tool, mayWrite: boolean) {
  const { title, readOnly: isDocs } = tool;
  const readOnly = isDocs || !mayWrite;
  return {
    title,
    readOnlyHint: readOnly,
    destructiveHint: !readOnly,
    idempotentHint: readOnly,
    openWorldHint: !isDocs,
  };
}

/** SDK 2.x has a new server for each request, and would work out zod's JSON Schema anew for each. */
const standardSchemas = once(() =>
  TOOLS.map(({ input }, index) => {
    const given = () => inputSchemas()[index];
    return { "~standard": { ...input["~standard"], jsonSchema: { input: given, output: given } } };
  }),
);

/** The answer to `tools/list`. A client asks its user before each call of a tool that may write. */
export const toolList = (features: Features): object[] =>
  TOOLS.map((tool, index) => {
    const { name, title } = tool;
    const annotations = annotationsOf(tool, features.has("writes"));
    return { name, title, description: tool.description(features), inputSchema: inputSchemas()[index], annotations };
  });

export async function callerFor(identify: Identify, context: SdkContext, core: Core): Promise<Caller> {
  try {
    const caller = await identify({
      ...context,
      authInfo: context.authInfo ?? context.http?.authInfo,
    } as RequestContext);
    if (caller) return caller;
  } catch (error) {
    if (error instanceof CallError) throw error;
    core.listeners.logger.warn({ error: messageOf(error) }, "a caller could not be identified");
  }
  throw new CallError("forbidden", "This request is not signed in.");
}

interface MountOptions extends RegisterOptions {
  calls?: OpenCalls;
  isOwnServer?: boolean;
  fileAccess?(context: SdkContext): FileAccess;
}

/** Like `registerTools`, for a server that answers before its app has opened. */
export function mountTools(
  server: ToolServer,
  opening: Awaitable<Core>,
  identify: Identify,
  { prefix = "", calls, isOwnServer, fileAccess }: MountOptions = {},
): void {
  // Our own server answers `tools/list` for each caller. An application's has one description for all.
  const features = isOwnServer || opening instanceof Promise ? undefined : featuresOf(opening);
  for (const [index, tool] of TOOLS.entries()) {
    const { title, input } = tool;
    const description = features && tool.description(features);
    const annotations = annotationsOf(tool, opening instanceof Promise || !opening.settings.readOnly);
    const handler = async (given: Record<string, unknown>, context: SdkContext) => {
      const core = await opening;
      const answer = await answerOf(tool, core, async () => {
        const caller = await callerFor(identify, context, core);
        refuseUnknownKeys(tool.name, given, Object.keys(input.shape));
        const exchange = { ...exchangeOf(server.server as ProtocolServer, context), fileAccess: fileAccess?.(context) };
        const run = (each: Exchange) => tool.run(given, core, caller, each);
        return calls ? calls.during(exchange, run) : run(exchange);
      });
      return "retry" in answer ? answer.retry : answer;
    };
    server.registerTool(
      prefix + tool.name,
      { title, description, inputSchema: isOwnServer ? standardSchemas()[index] : input, annotations } as never,
      handler as never,
    );
  }
  try {
    mountFiles(server, `${prefix}files`, opening, (context, core) => callerFor(identify, context, core));
  } catch (error) {
    // An application's server may be connected already, or answer for resources itself. Its tools must still work.
    if (isOwnServer) throw error;
  }
}

/** Adds the four tools to a server that the application already has. */
export function registerTools(server: ToolServer, app: App, identify: Identify, options?: RegisterOptions): void {
  mountTools(server, coreOf(app), identify, options);
}
