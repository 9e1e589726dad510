// The source for another MCP server: its tools become callables.

import { ConfigError, TransientError } from "../../base/errors.js";
import type { Logger } from "../../base/logger.js";
import { distinctNames, formerSnakeCase } from "../../base/names.js";
import { truncate } from "../../base/suggest.js";
import type { Callable, Callables, Source } from "../../catalog/callable.js";
import { type Caller, referencesIn } from "../../catalog/caller.js";
import type { Limits } from "../../catalog/limits.js";
import { Credentials, SecretPolicy, sentAs } from "../credentials.js";
import { Tokens } from "../oauth.js";
import { Policy } from "../policy.js";
import { toolCallable } from "./callable.js";
import type { McpSourceConfig } from "./config.js";
import { McpConnection } from "./connection.js";
import { transportLimitFor } from "./reply-limit.js";
import type { ToolList } from "./tools.js";

type Connection = McpConnection<{ callables: Callables; instructions?: string }>;

const MAX_CONNECTIONS = 500;
const IDLE_MS = 10 * 60_000;
const MAX_INSTRUCTIONS_LENGTH = 4000;

class McpSource implements Source {
  readonly description: string | undefined;
  readonly mayNeedApproval: boolean;
  private readonly policy: Policy;
  private readonly secretPolicy: SecretPolicy;
  private readonly tokens: Tokens | undefined;
  private readonly query: Record<string, string>;
  private readonly templates: Record<string, string> | undefined;
  /** By credentials, least recently used first. Callers with different credentials never share a connection. */
  private readonly connections = new Map<string, Connection>();
  private faults: string[] = [];

  constructor(
    readonly name: string,
    private readonly config: McpSourceConfig,
    private readonly logger: Logger,
    private readonly limits: Limits,
  ) {
    this.description = config.description;
    this.mayNeedApproval = !!config.approve;
    this.policy = new Policy(name, config);
    this.secretPolicy = new SecretPolicy(name, config.secrets);
    this.tokens = config.oauth && new Tokens(name, config.oauth, logger);
    this.templates = "url" in config.mcp ? config.mcp.headers : config.mcp.env;
    this.query = "url" in config.mcp ? Object.fromEntries(new URL(config.mcp.url).searchParams) : {};
    const faults = this.secretPolicy.faults(this.sent, !!this.tokens);
    if (config.oauth && !("url" in config.mcp))
      faults.push(`sources.${name}.oauth: a server on stdio takes no token. Give it one in \`env\`.`);
    if (faults.length) throw new ConfigError(faults.join("\n"));
    const isShared =
      Object.values(this.templates ?? {}).flatMap(referencesIn).length === 0 && (this.tokens?.isShared ?? true);
    if (isShared) void this.connection({}).tools.start();
  }

  isOpenTo = (caller: Caller) => this.policy.couldAllow(caller);
  /** Judged by the rules alone, since the server may change its tools at any time. */
  mayWrite = (caller: Caller) => this.policy.couldAllow(caller, "writes");
  notes = () => this.secretPolicy.notes(this.sent, !!this.tokens);
  warnings = () => this.faults;

  callables(caller: Caller) {
    if (!this.isOpenTo(caller)) return new Map();
    const adopted = this.connection(caller).tools.get();
    return adopted instanceof Promise ? adopted.then(({ callables }) => callables) : adopted.callables;
  }

  instructions(caller: Caller): string | undefined {
    return this.isOpenTo(caller) ? this.connection(caller).tools.current?.instructions : undefined;
  }

  async probe(caller: Caller): Promise<void> {
    await this.connection(caller).tools.waitForCheck();
  }

  async close(): Promise<void> {
    await Promise.all([...this.connections.values()].map((connection) => connection.close()));
  }

  private get sent() {
    return [...sentAs("header", this.templates), ...sentAs("input", this.query)];
  }

  private connection(caller: Caller): Connection {
    const { name, config, connections, tokens } = this;
    const credentials = new Credentials(this.secretPolicy, caller);
    const values = credentials.fill(this.templates, "url" in config.mcp ? undefined : (text) => !text.includes("\0"));
    for (const [input, value] of Object.entries(this.query)) credentials.hide({ name: input, as: "input" }, value);
    const key = JSON.stringify([values, tokens?.keyFor(caller)]);
    const route = {
      source: name,
      server: config.mcp,
      values,
      credentials,
      tokens,
      caller: { token: caller.token },
      maxBytes: transportLimitFor(this.limits.replyBytes),
    };
    const connection: Connection =
      connections.get(key) ?? new McpConnection(route, this.logger, (offer) => this.adopt(offer, connection));
    connections.delete(key);
    for (const [otherKey, other] of connections) {
      if (connections.size < MAX_CONNECTIONS && Date.now() - other.lastUsed < IDLE_MS) break;
      if (other.callsUnderWay === 0 && connections.delete(otherKey)) void other.close();
    }
    if (connections.size >= MAX_CONNECTIONS)
      throw new TransientError("busy", `Too many callers are using \`${name}\`.`);
    connection.lastUsed = Date.now();
    connections.set(key, connection);
    return connection;
  }

  private adopt({ tools, nameless, instructions }: ToolList, connection: Connection) {
    const { name: source, policy } = this;
    const formerNames = distinctNames(
      tools,
      (tool) => tool.name,
      (tool) => formerSnakeCase(tool.name),
    );
    const subjects = [...distinctNames(tools, (tool) => tool.name)].map(([tool, name]) => {
      const own = [name, tool.name, formerNames.get(tool) ?? name];
      const names = [...own.map((each) => `${source}.${each}`), ...own];
      return { tool, names, kind: policy.kindOf({ names, kind: tool.isReadOnly ? "get" : "call" }) };
    });
    const faults = [
      ...policy.unmatchedPatterns(subjects),
      ...(nameless ? [`${source}: ${nameless} of its tools have no name, and are left out.`] : []),
    ];
    const callables = new Map<string, Callable>();
    for (const subject of subjects) {
      const callable = toolCallable(subject.tool, subject, policy, connection, faults);
      const [path = "", exactPath = "", formerPath = ""] = subject.names;
      for (const each of [path, exactPath]) callables.set(each, callable);
      if (!callables.has(formerPath)) callables.set(formerPath, Object.assign(callable, { formerPath }));
    }
    for (const fault of faults) this.logger.warn({ source }, fault);
    this.faults = faults;
    return {
      callables,
      instructions:
        instructions && truncate(String(connection.credentials.fromData(instructions)), MAX_INSTRUCTIONS_LENGTH),
    };
  }
}

export const createMcpSource = (name: string, config: McpSourceConfig, logger: Logger, limits: Limits): Source =>
  new McpSource(name, config, logger, limits);
