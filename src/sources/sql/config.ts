import { z } from "zod";
import { rowRuleSchema } from "../../catalog/rules.js";
import { isKysely, type KyselyInstance } from "../../database/kysely.js";

export const ACTIONS = ["read", "get", "create", "update", "delete"] as const;
export type Action = (typeof ACTIONS)[number];

const rule = rowRuleSchema.optional();
const allow = z
  .strictObject({ read: rule, get: rule, write: rule, create: rule, update: rule, delete: rule })
  .describe("Who may do what. An action's own rule replaces `read` or `write`; what is not allowed is denied.");

const approve = z
  .union([z.boolean(), z.array(z.enum(["write", "create", "update", "delete"]))], {
    error: "must be true, or a list such as [update, delete]",
  })
  .describe("Writes that a person must confirm first");

const field = z.union(
  [
    z.literal("hidden"),
    z.strictObject({
      read: rule,
      write: rule.describe("Defaults to the field's `read` rule"),
      description: z.string().optional(),
      values: z.array(z.union([z.string(), z.number()])).optional(),
    }),
  ],
  { error: "must be `hidden`, or settings such as { read: [{ when: { role: admin } }] }" },
);

const resource = z.strictObject({
  table: z.string().optional().describe("The table or view, as `name` or `schema.name`"),
  description: z.string().optional(),
  tenant: z.string().optional().describe("The field that holds the tenant"),
  set: z.record(z.string(), z.unknown()).optional().describe("Values stamped on every create"),
  allow: allow.optional(),
  fields: z.record(z.string(), field).optional(),
  approve: approve.optional(),
});

const databaseLocationSchema = z.union([z.string().min(1), z.custom<KyselyInstance>(isKysely)], {
  error: "must be the path of a SQLite file, a postgres:// URL or a Kysely instance",
});

export const sqlSourceSchema = z.strictObject({
  sql: databaseLocationSchema.describe("The path of a SQLite file, or a postgres:// URL"),
  description: z.string().optional(),
  schemas: z.array(z.string()).optional().describe("The PostgreSQL schemas to use. Default: all"),
  poolSize: z.number().int().min(1).optional().describe("PostgreSQL connections. Default: 10"),
  resources: z.record(z.string(), resource.nullable()).optional().describe("Without it: every table"),
  allow: allow.optional().describe("For every resource that has no `allow` of its own"),
  approve: approve.optional(),
});

export type SqlSourceConfig = z.output<typeof sqlSourceSchema>;
export type ResourceConfig = z.output<typeof resource>;
