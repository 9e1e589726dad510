import type { Tool } from "@modelcontextprotocol/client";
import { CallError, type Problem, rejectProblems } from "../../base/errors.js";
import type { Fields } from "../../base/json.js";
import type { Logger } from "../../base/logger.js";
import { once } from "../../base/memo.js";
import { distinctNames } from "../../base/names.js";
import type { Callable, Callables, Kind, Source } from "../../catalog/callable.js";
import { type Caller, referencesIn } from "../../catalog/caller.js";
import { conform } from "../../catalog/conform.js";
import { allows } from "../../catalog/rules.js";
import { ShapeReader } from "../../catalog/shape.js";
import { Credentials } from "../credentials.js";
import { needsApproval, Policy, type Subject } from "../policy.js";
import type { McpSourceConfig } from "./config.js";
import { McpConnection } from "./connection.js";
import { readResult } from "./results.js";

type Connection = McpConnection<Callables>;

const MOST_CONNECTIONS = 500;
const IDLE_MS = 10 * 60_000;

const shapeOf = (schema: unknown) => new ShapeReader(schema).read(schema);

/** MCP's JSON has no integers beyond 2^53, so they go as their exact digits. */
const withoutBigInts = (input: unknown): Fields =>
  JSON.parse(
    JSON.stringify(input, (_key, value: unknown) => (typeof value === "bigint" ? String(value) : value)),
  ) as Fields;

class McpSource implements Source {
  readonly description: string | undefined;
  private readonly policy: Policy;
  private readonly templates: Record<string, string> | undefined;
  /** By credentials, least recently used first. Callers with different ones never share a connection. */
  private readonly connections = new Map<string, Connection>();

  constructor(
    readonly name: string,
    private readonly config: McpSourceConfig,
    private readonly logger: Logger,
  ) {
    this.description = config.description;
    this.policy = new Policy(name, config);
    this.templates = "url" in config.mcp ? config.mcp.headers : config.mcp.env;
    const isShared = Object.values(this.templates ?? {}).flatMap(referencesIn).length === 0;
    if (isShared) void this.connection({}).tools.start();
  }

  isOpenTo = (caller: Caller) => this.policy.couldAllow(caller);

  callables(caller: Caller) {
    return this.isOpenTo(caller) ? this.connection(caller).tools.get() : new Map();
  }

  async probe(caller: Caller): Promise<void> {
    await this.connection(caller).tools.get();
  }

  async close(): Promise<void> {
    await Promise.all([...this.connections.values()].map((connection) => connection.close()));
  }

  private connection(caller: Caller): Connection {
    const { name, config, connections } = this;
    const credentials = new Credentials(
      name,
      this.templates,
      caller,
      "url" in config.mcp ? undefined : (text) => !text.includes("\0"),
    );
    const key = JSON.stringify(credentials.values);
    const connection: Connection =
      connections.get(key) ??
      new McpConnection(name, config.mcp, credentials, this.logger, (tools) => this.adopt(tools, connection));
    connections.delete(key);
    for (const [otherKey, other] of connections) {
      if (connections.size < MOST_CONNECTIONS && Date.now() - other.lastUsed < IDLE_MS) break;
      if (other.callsUnderWay === 0 && connections.delete(otherKey)) void other.close();
    }
    if (connections.size >= MOST_CONNECTIONS)
      throw new CallError("busy", `Too many callers are using \`${name}\`. Retry in a few seconds.`);
    connection.lastUsed = Date.now();
    connections.set(key, connection);
    return connection;
  }

  private adopt(tools: Tool[], connection: Connection): Callables {
    const subjects = [...distinctNames(tools, (tool) => tool.name)].map(([tool, name]) => {
      const kind: Kind = tool.annotations?.readOnlyHint ? "get" : "call";
      return { tool, kind, names: [`${this.name}.${name}`, `${this.name}.${tool.name}`, name, tool.name] };
    });
    for (const fault of this.policy.strayPatterns(subjects)) this.logger.warn({ source: this.name }, fault);
    const callables = new Map<string, Callable>();
    for (const subject of subjects) {
      const callable = this.callableOf(subject.tool, subject, connection);
      for (const path of subject.names.slice(0, 2)) callables.set(path, callable);
    }
    return callables;
  }

  private callableOf(tool: Tool, subject: Subject, connection: Connection): Callable<Fields> {
    const [path = ""] = subject.names;
    const rule = this.policy.ruleFor(subject);
    const describe = once(() => ({
      description: tool.description ?? tool.title ?? tool.name,
      input: shapeOf(tool.inputSchema),
      output: tool.outputSchema && shapeOf(tool.outputSchema),
      returns: tool.outputSchema
        ? undefined
        : "JSON comes as a table, other text as a string, and several parts as a list.",
    }));
    return {
      path,
      kind: subject.kind,
      needsApproval: needsApproval(this.config.approve, subject),
      allows: (caller) => allows(rule, caller),
      describe,
      parse(input) {
        const problems: Problem[] = [];
        const fitted = conform(input ?? {}, describe().input, problems);
        rejectProblems(problems);
        return withoutBigInts(fitted);
      },
      run: async (input, { signal, limits }) =>
        readResult(path, await connection.call(tool.name, input, signal), connection.credentials, limits.replyBytes),
    };
  }
}

export const createMcpSource = (name: string, config: McpSourceConfig, logger: Logger): Source =>
  new McpSource(name, config, logger);
