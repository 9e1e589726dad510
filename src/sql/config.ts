// The zod schema for the settings of a SQL source.

import { z } from "zod";
import { DATE_FORMATS } from "../base/stored-time.js";
import { isZone } from "../base/zones.js";
import { referencesIn } from "../catalog/caller.js";
import { rowRuleSchema } from "../catalog/rules.js";

export const ACTIONS = ["read", "get", "create", "update", "delete"] as const;
export type CrudAction = (typeof ACTIONS)[number];

const rule = rowRuleSchema.optional();
const allow = z
  .strictObject({ read: rule, get: rule, write: rule, create: rule, update: rule, delete: rule })
  .describe("Who may do what. An action's own rule replaces `read` or `write`; what is not allowed is denied.");

const approve = z
  .union(
    [
      z.boolean(),
      z.array(z.enum(["write", "create", "update", "delete"])),
      z.strictObject({ write: rule, create: rule, update: rule, delete: rule }),
    ],
    {
      error:
        "must be true, a list such as [update, delete], or rules such as { update: [{ where: { total: { gt: 100 } } }] }",
    },
  )
  .describe("Writes that a person must confirm first");

const fieldSettings = z.strictObject({
  read: rule,
  write: rule.describe("Defaults to the field's `read` rule"),
  description: z.string().optional(),
  values: z.array(z.union([z.string(), z.number()])).optional(),
  type: z
    .enum(["text", "date", "instant", "boolean", "integer", "json"])
    .optional()
    .describe("What the column holds, where its own type does not say"),
  stored: z.enum(DATE_FORMATS).optional().describe("How dates are written, and how whole numbers are read"),
  default: z.enum(["uuid", "now"]).optional().describe("Made by Tidelock when a create leaves the field out"),
  onUpdate: z.literal("now").optional().describe("Made by Tidelock when an update leaves the field out"),
  sql: z.string().min(1).optional().describe("Makes it a computed field, such as price * quantity"),
  lazy: z.boolean().optional().describe("Leaves it out of the default fields, as for a large value"),
  generated: z.boolean().optional().describe("A trigger fills it, so scripts do not"),
});

const field = z.union([z.literal("hidden"), fieldSettings], {
  error: "must be `hidden`, or settings such as { read: [{ when: { role: admin } }] }",
});

const relationship = z.strictObject({
  to: z.string().describe("The resource, or the table that is not served, which it points at"),
  by: z
    .union(
      [z.string(), z.record(z.string(), z.string()).refine((pairs) => Object.keys(pairs).length > 0, "is empty")],
      {
        error: "must be a field, or a map such as { topic_id: id }",
      },
    )
    .describe("The field that holds the other's key, or a map from fields here to fields there"),
  inverse: z.string().optional().describe("Its name from the other side. Default: this resource's plural"),
});

const identityValue = z
  .string()
  .refine(
    (text) =>
      text === "$actor" || !/\$[a-z]/i.test(referencesIn(text).reduce((rest, each) => rest.replace(each, ""), text)),
    "holds what is no reference. References look like $actor, $actor.id, $tenant and $context.token",
  );

const session = z
  .strictObject({
    role: identityValue.min(1).optional().describe("A role's name, or such as $actor.role"),
    settings: z
      .record(
        z.string().regex(/^(?!(role|session_authorization)$)[a-z_]\w*(\.[a-z_][\w$]*)*$/i, "is no name of a setting"),
        z.union([identityValue, z.number(), z.boolean()]),
      )
      .optional()
      .describe("Such as request.jwt.claims: $actor"),
  })
  .refine((each) => each.role || each.settings, "needs `role` or `settings`")
  .describe("Set for each transaction, so that the database's own row policies decide");

const resource = z.strictObject({
  key: z
    .union([z.string(), z.array(z.string()).min(1)])
    .optional()
    .describe("The fields that name one record. Default: the primary key, else a unique index"),
  relationships: z.record(z.string(), relationship).optional().describe("Links that the schema does not declare"),
  table: z.string().optional().describe("The table or view, as `name` or `schema.name`"),
  description: z.string().optional(),
  tenant: z.string().optional().describe("The field that holds the tenant"),
  set: z.record(z.string(), z.unknown()).optional().describe("Values stamped on every create"),
  allow: allow.optional(),
  fields: z.record(z.string(), field).optional(),
  approve: approve.optional(),
});

/** Without `sql` itself, whose forms depend on the engines. */
export const sqlSourceSchema = z.strictObject({
  description: z.string().optional(),
  schemas: z.array(z.string()).optional().describe("The schemas to use. Default: all in the URL's database"),
  timezone: z
    .string()
    .refine(isZone, "must be a zone's name, such as America/Chicago")
    .optional()
    .describe("Of timestamps that are stored without a zone. Default: UTC"),
  session: session.optional(),
  select: z.boolean().optional().describe("False hides the source's `select`"),
  functions: z
    .array(z.string().min(1))
    .optional()
    .describe("Your own IMMUTABLE or STABLE functions that `select` may call, such as nearest or pricing.*"),
  showTriggerErrors: z.boolean().optional().describe("Lets scripts read the text that a trigger raises"),
  poolSize: z.number().int().min(1).optional().describe("Connections to a database server. Default: 10"),
  resources: z.record(z.string(), resource.nullable()).optional().describe("Without it: every table"),
  allow: allow.optional().describe("For every resource that has no `allow` of its own"),
  approve: approve.optional(),
});

export type SqlSourceConfig = z.output<typeof sqlSourceSchema>;
export type ResourceConfig = z.output<typeof resource>;
export type FieldConfig = z.output<typeof fieldSettings>;
export type RelationshipConfig = z.output<typeof relationship>;
export type SessionConfig = z.output<typeof session>;
