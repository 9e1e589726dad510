import { z } from "zod";
import { policyShape } from "../policy.js";

export const httpUrlSchema = z.url({ protocol: /^https?$/, error: "must be an http:// or https:// URL" });
export const headersSchema = z
  .record(z.string().regex(/^[\w!#$%&'*+.^`|~-]+$/), z.string())
  .describe("Sent with every request. Values may hold $actor.name, $tenant and $context.name");

export const openApiSourceSchema = z.strictObject({
  openapi: z.string().min(1).describe("The path or URL of an OpenAPI 2.0 or 3.x document"),
  baseUrl: httpUrlSchema.optional().describe("Default: the document's first server"),
  headers: headersSchema.optional(),
  query: z.record(z.string().min(1), z.string()).optional().describe("As `headers`, for the query string"),
  origins: z.array(httpUrlSchema).optional().describe("Other origins that an operation's own `servers` may name"),
  fixed: z
    .record(z.string(), z.union([z.string(), z.number(), z.boolean()]))
    .optional()
    .describe("Inputs that the host sets and scripts never see"),
  ...policyShape,
});

export type OpenApiSourceConfig = z.output<typeof openApiSourceSchema>;
