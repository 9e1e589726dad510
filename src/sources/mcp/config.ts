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
  ...policyShape,
});

export type McpSourceConfig = z.output<typeof mcpSourceSchema>;
