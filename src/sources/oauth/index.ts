import type { Logger } from "../../base/logger.js";
import { CallerAccounts, type PerCallerSupport } from "./caller-accounts.js";
import type { OAuthConfig } from "./config.js";
import type { Endpoints } from "./discovery.js";
import { MachineTokens } from "./machine-tokens.js";
import type { Tokens } from "./tokens.js";

export interface Backend {
  source: string;
  logger: Logger;
  perCallerSupport: PerCallerSupport;
  /** Its URL, which for an API may come from its spec. */
  location(): Promise<string>;
  /** Set for an MCP server. */
  resource?: string;
  discover(): Promise<Endpoints>;
}

export function tokensFor(config: OAuthConfig, backend: Backend): { tokens: Tokens; accounts?: CallerAccounts } {
  const { source, logger, perCallerSupport, location, resource, discover } = backend;
  if (config.grant !== "authorization_code") return { tokens: new MachineTokens(source, config, logger, resource) };
  const accounts = new CallerAccounts(source, config, location, discover, perCallerSupport, logger);
  return { tokens: accounts, accounts };
}
