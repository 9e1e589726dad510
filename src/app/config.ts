// The zod schema of the whole configuration.

import { z } from "zod";
import type { ErrorCode } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import { isLuaName } from "../base/names.js";
import { quote } from "../base/suggest.js";
import type { Awaitable, Kind } from "../catalog/callable.js";
import type { Identity } from "../catalog/caller.js";
import { limitsSchema } from "../catalog/limits.js";
import { callerRuleSchema, functionSchema } from "../catalog/rules.js";
import { databaseLocationSchema } from "../engines/index.js";
import { LUA_GLOBALS, REPLACEABLE_GLOBALS } from "../lua/globals.js";
import type { CallRecord } from "../run/run.js";
import { actionsLocationSchema, actionsSourceSchema, onErrorSchema } from "../sources/actions/define.js";
import { mcpSourceSchema } from "../sources/mcp/config.js";
import { httpUrlSchema, openApiSourceSchema } from "../sources/openapi/config.js";
import { sqlSourceSchema } from "../sql/config.js";
import type { RunInfo } from "./run-info.js";

/** One backend call, for `onCall`. It holds no input, no result and no credentials. */
export interface CallEvent {
  run: string;
  /** The actor's id. */
  actor?: string;
  tenant?: string;
  call: string;
  /** Absent when there is no such callable for this caller. */
  kind?: Kind;
  decision: CallRecord["decision"];
  code?: ErrorCode;
  durationMs: number;
}

const fields = z.record(z.string(), z.unknown());
export const identityShape = {
  actor: fields.optional(),
  tenant: z.union([z.string(), z.number()]).optional(),
  context: fields.optional(),
};

const claimPath = z.union([z.string(), z.array(z.union([z.string(), z.number().int().min(0)])).min(1)], {
  error: "must be a claim's name, or a list of keys and positions such as [organization, 0]",
});

const jwt = z
  .strictObject({
    secret: z.string().min(1, "is empty").optional().describe("For HS256 tokens. Use at least 32 random characters"),
    jwksUrl: httpUrlSchema.optional(),
    issuer: z.string().optional(),
    audience: z.union([z.string(), z.array(z.string())]).optional(),
    algorithms: z
      .array(z.string())
      .min(1)
      .optional()
      .describe("Default: HS256, HS384 and HS512 with a secret, the public-key ones with JWKS"),
    clockToleranceSeconds: z
      .number()
      .min(0)
      .optional()
      .describe("How far the issuer's clock may be ahead. It never lengthens a token's life. Default: 5"),
    claims: z
      .record(z.string(), claimPath)
      .optional()
      .describe("Attributes of the actor, each from a claim's name or path"),
    tenantClaim: claimPath.optional().describe("The claim that holds the tenant. Default: tenant"),
    contextClaims: z.array(z.string()).optional().describe("Claims that go in the context, and not in the actor"),
  })
  .refine((each) => !each.secret !== !each.jwksUrl, "needs either `secret` or `jwksUrl`")
  .refine(
    (each) => !each.jwksUrl || (each.issuer && each.audience),
    "with `jwksUrl`, needs `issuer` and `audience`, or any of that issuer's tokens would do",
  );

const openIdClient = z.strictObject({
  clientId: z.string().min(1),
  clientSecret: z.string().min(1).optional(),
  secret: z
    .string()
    .min(32, "must have at least 32 characters")
    .describe("Encrypts the cookies. The same on every replica"),
  scope: z.string().optional().describe("Default: openid profile email"),
});

const auth = z
  .strictObject({
    jwt: jwt.optional(),
    scopes: z
      .array(z.string().regex(/^[\x21\x23-\x5b\x5d-\x7e]+$/, "must be one scope, with no space or quote"))
      .optional()
      .describe("Advertised to clients, and required of every JWT"),
    apiKeys: z
      .array(
        z.strictObject({
          sha256: z.string().regex(/^[0-9a-f]{64}$/i, "must be the key's SHA-256, as 64 hex digits"),
          ...identityShape,
        }),
      )
      .optional(),
    authenticate: functionSchema<(request: Request) => Awaitable<Identity | null | undefined>>().optional(),
    authorizationServers: z
      .array(httpUrlSchema)
      .optional()
      .describe("Where clients sign in. Default: the JWT's issuer"),
    browser: z
      .union([z.boolean(), openIdClient], { error: "must be true, or { clientId, clientSecret, secret }" })
      .optional()
      .describe("How people sign in to /approvals: through `jwt.issuer`, or with true through `authenticate`"),
  })
  .refine((each) => each.jwt || each.apiKeys || each.authenticate, "needs `jwt`, `apiKeys` or `authenticate`")
  .refine((each) => each.browser !== true || each.authenticate, "with `browser: true`, needs `authenticate`")
  .refine(
    (each) => typeof each.browser !== "object" || /^https?:\/\//.test(each.jwt?.issuer ?? ""),
    "with `browser`, needs `jwt.issuer`: the URL of the OpenID Connect provider",
  );

const positive = (fallback: number, description: string) =>
  z.number().positive().default(fallback).describe(description);

const http = z.strictObject({
  publicUrl: httpUrlSchema.optional().describe("The URL of /mcp as clients see it, behind a proxy"),
  allowedHosts: z.array(z.string()).default([]).describe("Host names besides loopback and that of `publicUrl`"),
  allowedOrigins: z.array(httpUrlSchema).default([]).describe("Web origins that may call from a browser"),
  bodyBytes: positive(1_048_576, "The largest request"),
  sessions: z.boolean().default(true).describe("False serves 2025 clients statelessly"),
  maxSessions: positive(10_000, "Sessions of 2025 clients that are held in memory"),
  maxSessionsPerCaller: positive(100, "Beyond it, the caller's least recently used session is freed"),
  sessionIdleMs: positive(1_800_000, "How long an unused session stays in memory"),
  drainMs: positive(30_000, "How long a shutdown may take"),
});

const isLogger = (value: unknown) =>
  ["info", "warn", "error"].every(
    (method) => typeof (value as Record<string, unknown> | null)?.[method] === "function",
  );

const shape = z.strictObject({
  $schema: z.string().optional(),
  name: z.string().default("tidelock"),
  sources: z
    .record(
      z.string(),
      z.union(
        [
          z.strictObject({
            sql: databaseLocationSchema,
            ...sqlSourceSchema.shape,
            actions: actionsLocationSchema.optional(),
            onError: onErrorSchema,
          }),
          openApiSourceSchema,
          mcpSourceSchema,
          actionsSourceSchema,
        ],
        { error: "needs one of `sql`, `openapi`, `mcp` or `actions`" },
      ),
    )
    .default({}),
  globals: fields.default({}).describe("Values that scripts may read, such as my_id: $actor.id"),
  modules: z.string().optional().describe("The folder of Lua files that `require` finds"),
  store: z
    .string()
    .min(1)
    .optional()
    .describe("A SQLite file or postgres:// URL for the run log, approvals, state and saved scripts"),
  runs: z
    .strictObject({
      retentionDays: positive(30, "How long the run log keeps a run"),
      approvalMinutes: positive(1440, "How long a run may wait to be approved and resumed"),
      elicit: z.boolean().default(true).describe("False never asks the caller's own client"),
      approvers: callerRuleSchema
        .optional()
        .describe("Who decides, among the others of the requester's tenant. Default: the requester"),
      approvalUrl: z
        .string()
        .refine(
          (url) => /^https?:\/\//.test(url) && URL.canParse(url) && url.includes("{run}"),
          "must be a URL with {run} in it",
        )
        .optional()
        .describe("Your own page for deciding a run. Default: the built-in one, where it is served"),
      notify: z
        .union(
          [
            z.strictObject({ url: httpUrlSchema, secret: z.string().min(1) }),
            functionSchema<(run: RunInfo) => unknown>(),
          ],
          {
            error: "must be { url, secret }, or a function",
          },
        )
        .optional()
        .describe("A webhook that is told of each question"),
    })
    .prefault({}),
  files: z
    .strictObject({
      dir: z
        .string()
        .min(1)
        .optional()
        .describe("The folder for files that scripts make. Default: a private temporary one"),
      minutes: positive(60, "How long a file is kept"),
    })
    .prefault({}),
  auth: auth.optional(),
  http: http.prefault({}),
  limits: limitsSchema.prefault({}),
  readOnly: z.boolean().default(false).describe("Refuses every write, for every caller"),
  log: z
    .union([z.enum(["info", "warn", "error", "silent"]), z.custom<Logger>(isLogger)])
    .optional()
    .describe("Default: info when serving, else warn"),
  onCall: functionSchema<(event: CallEvent) => unknown>().optional(),
});

export const configSchema = shape.superRefine((config, context) => {
  const report = (path: string[], message: string) =>
    context.addIssue({ code: "custom", path, message, input: config });
  const taken = new Set([
    ...LUA_GLOBALS.filter((name) => !REPLACEABLE_GLOBALS.includes(name)),
    ...(config.store ? ["state", "scripts"] : []),
  ]);
  for (const section of ["sources", "globals"] as const) {
    for (const name of Object.keys(config[section])) {
      if (!isLuaName(name)) report([section, name], "must be a Lua name: letters, digits and _, and no keyword");
      else if (taken.has(name))
        report([section, name], `would shadow the global ${quote(name)} in scripts. Choose another name`);
      taken.add(name);
    }
  }
  for (const [name, source] of Object.entries(config.auth ? config.sources : {})) {
    const isRuled = "sql" in source ? source.allow || source.resources : "actions" in source || source.allow;
    if (!isRuled)
      report(
        ["sources", name],
        "with `auth`, every source must say what it allows. Add `allow`, such as { read: true }",
      );
  }
});

/** The same object in `tidelock.yaml`, `tidelock.json`, `tidelock.config.ts` and `createApp`. */
export type Config = z.input<typeof configSchema>;
export type Settings = z.output<typeof configSchema>;

export function configJsonSchema(): unknown {
  return z.toJSONSchema(configSchema, {
    io: "input",
    target: "draft-7",
    unrepresentable: "any",
    reused: "ref",
    // A file cannot hold a function or an instance.
    override: ({ zodSchema, jsonSchema }) => {
      if (zodSchema._zod.def.type === "custom") jsonSchema.not = {};
    },
  });
}
