// The `allow`, `approve`, `reads`, `writes` and `paging` settings of APIs and MCP servers.

import { z } from "zod";
import type { Logger } from "../base/logger.js";
import { matchesGlob } from "../base/names.js";
import { didYouMean, quote } from "../base/suggest.js";
import type { Kind } from "../catalog/callable.js";
import type { Caller } from "../catalog/caller.js";
import type { Limits } from "../catalog/limits.js";
import { allows, callerRuleSchema, type Rule } from "../catalog/rules.js";
import type { PerCallerSupport } from "./oauth/caller-accounts.js";
import { oauthSchema } from "./oauth/config.js";
import type { Declared } from "./paging/config.js";
import { pagingSchema } from "./paging/config.js";

/** The settings that REST and MCP sources share. */
export const policyShape = {
  description: z.string().optional(),
  allow: z
    .record(z.string(), callerRuleSchema)
    .optional()
    .describe("Rules by `read`, `write`, a name or a glob. Default: reads only"),
  include: z.array(z.string()).optional().describe("Only these names or globs"),
  exclude: z.array(z.string()).optional().describe("Never these names or globs"),
  approve: z
    .union([z.boolean(), z.array(z.string())], { error: "must be true, or a list of names" })
    .optional()
    .describe("Writes that a person must confirm first, and reads by their exact name"),
  reads: z.array(z.string()).optional().describe("Names or globs that only read, whatever their method or annotation"),
  writes: z.array(z.string()).optional().describe("Names or globs that write"),
  paging: pagingSchema.optional(),
  secrets: z.array(z.string()).optional().describe("The names of exactly those values that are redacted from replies"),
  oauth: oauthSchema.optional(),
  validate: z
    .union([z.boolean(), z.array(z.string())], { error: "must be true, false, or a list of names" })
    .optional()
    .describe("Whose inputs are checked against their schema. Default: true"),
};

/** What the app gives a REST or MCP source. */
export interface UpstreamContext {
  logger: Logger;
  limits: Limits;
  perCallerSupport: PerCallerSupport;
}

export type PolicyConfig = z.output<z.ZodObject<typeof policyShape>>;

/** An operation or tool, with every name that a setting may use for it. */
export interface NamedOperation {
  names: string[];
  kind: Kind;
}

const groupOf = ({ kind }: NamedOperation) => (kind === "get" || kind === "list" ? "read" : "write");
const matches = (pattern: string, { names }: NamedOperation) => names.some((name) => matchesGlob(pattern, name));
const GROUPS = ["read", "write"];
const KINDS = [...GROUPS, "create", "update", "delete", "call"];

/** An exact name wins, then the longest glob. */
function mostSpecific(patterns: string[], subject: NamedOperation): string | undefined {
  const matching = patterns.filter((pattern) => matches(pattern, subject));
  matching.sort((a, b) => b.replaceAll("*", "").length - a.replaceAll("*", "").length);
  return matching.find((pattern) => subject.names.includes(pattern)) ?? matching[0];
}

export function needsApproval(approve: PolicyConfig["approve"], subject: NamedOperation): boolean {
  if (!approve) return false;
  if (groupOf(subject) === "read")
    return approve !== true && approve.some((name) => !KINDS.includes(name) && subject.names.includes(name));
  return (
    approve === true ||
    approve.some((pattern) => pattern === "write" || pattern === subject.kind || matches(pattern, subject))
  );
}

export class Policy {
  private readonly allow: Record<string, Rule>;

  constructor(
    private readonly source: string,
    readonly config: PolicyConfig,
  ) {
    this.allow = config.allow ?? { read: true };
  }

  isIncluded(subject: NamedOperation): boolean {
    return this.config.include?.some((pattern) => matches(pattern, subject)) ?? false;
  }

  validates(subject: NamedOperation): boolean {
    const { validate = true } = this.config;
    return Array.isArray(validate) ? validate.some((pattern) => matches(pattern, subject)) : validate;
  }

  /** The kind that `reads` or `writes` gives it, or else its own. If both match equally well, it is a write. */
  kindOf(subject: NamedOperation): Kind {
    const { reads = [], writes = [] } = this.config;
    const pattern = mostSpecific([...writes, ...reads], subject);
    if (pattern === undefined || writes.includes(pattern) === (groupOf(subject) === "write")) return subject.kind;
    return writes.includes(pattern) ? "call" : "get";
  }

  /** The most specific rule decides, and then `read` or `write`. */
  ruleFor(subject: NamedOperation): Rule {
    const { include, exclude } = this.config;
    if ((include && !this.isIncluded(subject)) || exclude?.some((pattern) => matches(pattern, subject))) return false;
    const patterns = Object.keys(this.allow).filter((pattern) => !GROUPS.includes(pattern));
    return this.allow[mostSpecific(patterns, subject) ?? groupOf(subject)] ?? false;
  }

  /** A glob is ignored for operations that lack the input which it names. For an exact name that is an error. */
  pagingFor(
    subject: NamedOperation,
    missingInput: (declared: Declared) => string | undefined,
    faults: string[],
  ): Declared | false | undefined {
    const { paging = {} } = this.config;
    const pattern = mostSpecific(Object.keys(paging), subject);
    const declared = pattern === undefined ? undefined : paging[pattern];
    const missing = declared && missingInput(declared);
    if (missing && subject.names.includes(pattern ?? ""))
      faults.push(`sources.${this.source}.paging.${pattern}: it has no input ${quote(missing)}.`);
    return missing ? undefined : declared;
  }

  /** Whether any rule could allow the caller something. It works before the backend has listed its operations. */
  couldAllow(caller: Caller, only?: "writes"): boolean {
    const isReachable =
      !caller.only || caller.only.some((pattern) => matchesGlob(pattern.split(".", 1)[0] ?? "", this.source));
    return (
      isReachable &&
      Object.entries(this.allow).some(([name, rule]) => !(only && name === "read") && allows(rule, caller))
    );
  }

  /** The patterns that match nothing. A misspelled name in a rule that denies would leave its operation open. */
  unmatchedPatterns(subjects: NamedOperation[]): string[] {
    const { include = [], exclude = [], reads = [], writes = [], paging = {}, approve, validate } = this.config;
    const settings = {
      allow: Object.keys(this.allow),
      include,
      exclude,
      reads,
      writes,
      paging: Object.keys(paging),
      validate: Array.isArray(validate) ? validate : [],
      approve: Array.isArray(approve) ? approve : [],
    };
    return Object.entries(settings).flatMap(([key, patterns]) =>
      patterns
        .filter((pattern) => !(key === "approve" ? KINDS : key === "allow" ? GROUPS : []).includes(pattern))
        .filter((pattern) => !pattern.includes("*") && !subjects.some((subject) => matches(pattern, subject)))
        .map((pattern) => {
          const hint = didYouMean(pattern, [...GROUPS, ...subjects.flatMap((subject) => subject.names)]);
          return `sources.${this.source}.${key}: nothing is named ${quote(pattern)}.${hint}`;
        }),
    );
  }
}
