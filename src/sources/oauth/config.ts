import { z } from "zod";

const url = z.url({ protocol: /^https?$/, error: "must be an http:// or https:// URL" });

export const oauthSchema = z
  .strictObject({
    tokenUrl: url.optional(),
    authorizeUrl: url.optional().describe("For authorization_code. Default: discovered, or from the spec"),
    clientId: z.string().min(1).optional(),
    clientSecret: z.string().min(1).optional(),
    scope: z.union([z.string(), z.array(z.string())]).optional(),
    audience: z.string().optional(),
    resource: z.string().min(1).optional().describe("What the token is for. Default: an MCP server's URL"),
    grant: z
      .enum(["client_credentials", "token_exchange", "authorization_code"])
      .optional()
      .describe(
        "token_exchange trades the caller's own token for one of theirs. With authorization_code each caller signs in",
      ),
  })
  .superRefine((config, context) => {
    const needed =
      config.grant === "authorization_code" ? (config.clientSecret ? ["clientId"] : []) : ["tokenUrl", "clientId"];
    for (const key of needed.filter((each) => !(each in config)))
      context.addIssue({ code: "custom", path: [key], message: "is required", input: config });
  })
  .describe("Gets the bearer token for each request from an OAuth token endpoint");

export type OAuthConfig = z.output<typeof oauthSchema>;

export const scopeOf = ({ scope }: OAuthConfig): string | undefined => [scope ?? []].flat().join(" ") || undefined;
