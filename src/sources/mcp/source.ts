// The source for another MCP server: its tools become callables.

import { ConfigError } from "../../base/errors.js";
import { distinctNames, formerSnakeCase } from "../../base/names.js";
import { truncate } from "../../base/suggest.js";
import type { Callable, Callables, Source, UpstreamTraits } from "../../catalog/callable.js";
import { type Caller, referencesIn } from "../../catalog/caller.js";
import { Credentials, SecretPolicy, sentAs } from "../credentials.js";
import type { CallerAccounts } from "../oauth/caller-accounts.js";
import type { Tokens } from "../oauth/tokens.js";
import { Policy, type UpstreamContext } from "../policy.js";
import { toolCallable } from "./callable.js";
import type { McpSourceConfig } from "./config.js";
import { McpConnection } from "./connection.js";
import { Connections } from "./connections.js";
import { transportLimitFor } from "./reply-limit.js";
import { resourceCallable, resourceSubjects } from "./resources.js";
import type { ToolList } from "./tools.js";

type Connection = McpConnection<{ callables: Callables; instructions?: string }>;

const MAX_INSTRUCTIONS_LENGTH = 4000;

class McpSource implements Source {
  readonly description: string | undefined;
  readonly upstream: UpstreamTraits;
  private readonly policy: Policy;
  private readonly secretPolicy: SecretPolicy;
  private readonly query: Record<string, string>;
  private readonly templates: Record<string, string> | undefined;
  /** Callers with different credentials never share a connection. */
  private readonly connections: Connections<Connection>;
  private faults: string[] = [];

  constructor(
    readonly name: string,
    private readonly config: McpSourceConfig,
    private readonly context: UpstreamContext,
    private readonly tokens: Tokens | undefined,
    readonly accounts: CallerAccounts | undefined,
  ) {
    this.description = config.description;
    this.upstream = {
      // Judged by the rules alone, since the server may change its tools at any time.
      mayWrite: (caller) => this.policy.couldAllow(caller, "writes"),
      mayNeedApproval: !!config.approve,
    };
    this.policy = new Policy(name, config);
    this.secretPolicy = new SecretPolicy(name, config.secrets);
    this.templates = "url" in config.mcp ? config.mcp.headers : config.mcp.env;
    this.query = "url" in config.mcp ? Object.fromEntries(new URL(config.mcp.url).searchParams) : {};
    const faults = this.secretPolicy.faults(this.sent, !!this.tokens);
    if (faults.length) throw new ConfigError(faults.join("\n"));
    const isShared =
      Object.values(this.templates ?? {}).flatMap(referencesIn).length === 0 && (this.tokens?.isShared ?? true);
    this.connections = new Connections(name, config, isShared && !config.perCaller);
    if (isShared && !config.perCaller) void this.connection({}).tools.start();
  }

  isOpenTo = (caller: Caller) => this.policy.couldAllow(caller);
  notes = () => this.secretPolicy.notes(this.sent, !!this.tokens);
  warnings = () => this.faults;

  callables(caller: Caller) {
    if (!this.isOpenTo(caller)) return new Map();
    const adopted = this.accounts
      ? this.signedIn(caller).then((each) => each.tools.get())
      : this.connection(caller).tools.get();
    return adopted instanceof Promise ? adopted.then(({ callables }) => callables) : adopted.callables;
  }

  instructions(caller: Caller): string | undefined {
    return this.isOpenTo(caller)
      ? this.connections.peek(this.routeFor(caller).key)?.tools.current?.instructions
      : undefined;
  }

  async probe(caller: Caller): Promise<void> {
    await (await this.signedIn(caller)).tools.waitForCheck();
  }

  async close(): Promise<void> {
    await this.connections.close();
  }

  private get sent() {
    return [...sentAs("header", this.templates), ...sentAs("input", this.query)];
  }

  /** A session belongs to the account that opened it, so a new sign-in gets a new connection. */
  private async signedIn(caller: Caller): Promise<Connection> {
    const [accountId, { key }] = [await this.accounts?.idOf(caller), this.routeFor(caller)];
    if (this.connections.peek(key)?.accountId !== accountId) this.connections.drop(key);
    return Object.assign(this.connection(caller), { accountId });
  }

  private connection(caller: Caller): Connection {
    const { key, route } = this.routeFor(caller);
    const connection: Connection = this.connections.get(
      key,
      (evictedClosed) =>
        new McpConnection({ ...route, evictedClosed }, this.context.logger, (offer) => this.adopt(offer, connection)),
    );
    return connection;
  }

  private routeFor(caller: Caller) {
    const { name, config, tokens, accounts } = this;
    const credentials = new Credentials(this.secretPolicy, caller);
    const values = credentials.fill(this.templates, "url" in config.mcp ? undefined : (text) => !text.includes("\0"));
    for (const [input, value] of Object.entries(this.query)) credentials.hide({ name: input, as: "input" }, value);
    const key = JSON.stringify([
      values,
      tokens?.keyFor(caller),
      config.perCaller && this.context.perCallerSupport.ownerOf(name, caller),
    ]);
    const route = {
      source: name,
      server: config.mcp,
      values,
      credentials,
      tokens,
      accounts,
      caller: { actor: caller.actor, tenant: caller.tenant, token: caller.token },
      maxBytes: transportLimitFor(this.context.limits.replyBytes),
    };
    return { key, route };
  }

  private adopt({ tools, nameless, hasResources, instructions }: ToolList, connection: Connection) {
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
    const resources = hasResources ? resourceSubjects(source) : [];
    const faults = [
      ...policy.unmatchedPatterns([...subjects, ...resources]),
      ...(nameless ? [`${source}: ${nameless} of its tools have no name, and are left out.`] : []),
    ];
    const callables = new Map<string, Callable>();
    // A tool of the same name replaces these.
    for (const subject of resources)
      callables.set(subject.names[0] ?? "", resourceCallable(subject, policy, connection));
    for (const subject of subjects) {
      const callable = toolCallable(subject.tool, subject, policy, connection, faults);
      const [path = "", exactPath = "", formerPath = ""] = subject.names;
      for (const each of [path, exactPath]) callables.set(each, callable);
      if (!callables.has(formerPath)) callables.set(formerPath, Object.assign(callable, { formerPath }));
    }
    for (const fault of faults) this.context.logger.warn({ source }, fault);
    this.faults = faults;
    return {
      callables,
      instructions:
        instructions && truncate(String(connection.credentials.fromData(instructions)), MAX_INSTRUCTIONS_LENGTH),
    };
  }
}

export async function createMcpSource(
  name: string,
  config: McpSourceConfig,
  context: UpstreamContext,
): Promise<Source> {
  const { logger, perCallerSupport } = context;
  const { oauth, mcp } = config;
  if (!oauth) return new McpSource(name, config, context, undefined, undefined);
  if (!("url" in mcp))
    throw new ConfigError(`sources.${name}.oauth: a server on stdio takes no token. Give it one in \`env\`.`);
  const [{ tokensFor }, { discoverForServer, resourceOf }] = await Promise.all([
    import("../oauth/index.js"),
    import("../oauth/discovery.js"),
  ]);
  const [resource, discover] = [resourceOf(mcp.url), () => discoverForServer(mcp.url, oauth)];
  const { tokens, accounts } = tokensFor(oauth, {
    source: name,
    logger,
    perCallerSupport,
    location: async () => resource,
    resource,
    discover,
  });
  return new McpSource(name, config, context, tokens, accounts);
}
