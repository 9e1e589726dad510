import { z } from "zod";

const input = z.string().min(1);
const path = z.string().min(1);

const declaration = z
  .strictObject({
    items: path.optional().describe("Where the list is in a reply, such as data.rows"),
    more: path.optional().describe("A flag in the reply that says whether more follow"),
    cursor: z
      .strictObject({ input, from: path })
      .optional()
      .describe("`from` is a path in the reply, or such as last.id"),
    offset: z.strictObject({ input }).optional(),
    page: z.strictObject({ input, first: z.number().int().optional() }).optional(),
    next: path.optional().describe("Where the next page's URL is in a reply"),
  })
  .refine(
    ({ cursor, offset, page, next }) => [cursor, offset, page, next].filter(Boolean).length < 2,
    "takes only one of `cursor`, `offset`, `page` and `next`",
  );

export const pagingDeclarationSchema = z.union([z.literal(false), declaration], {
  error: "must be false, or such as { cursor: { input: after, from: meta.next } }",
});

export const pagingSchema = z
  .record(z.string(), pagingDeclarationSchema)
  .describe("How each() walks a list, by name or glob. False: it has one page");

export type Declared = z.output<typeof declaration>;
