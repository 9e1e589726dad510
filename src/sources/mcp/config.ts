import { z } from "zod";
import { headersSchema, httpUrlSchema } from "../openapi/config.js";
import { policyShape } from "../policy.js";

export const mcpSourceSchema = z.strictObject({
  mcp: z.union([
    z.strictObject({
      command: z.string().min(1),
      args: z.array(z.string()).optional(),
      env: z
        .record(z.string(), z.string())
        .optional()
        .describe("Added to a minimal environment. Values may hold references, as headers do"),
      cwd: z.string().optional(),
    }),
    z.strictObject({ url: httpUrlSchema, headers: headersSchema.optional() }),
  ]),
  perCaller: z
    .union(
      [
        z.boolean(),
        z.strictObject({ max: z.number().int().min(1).optional(), idleMinutes: z.number().positive().optional() }),
      ],
      {
        error: "must be true, false, or { max, idleMinutes }",
      },
    )
    .optional()
    .describe("A connection or process for each caller"),
  ...policyShape,
});

export type McpSourceConfig = z.output<typeof mcpSourceSchema>;
