// Lists the tools of an MCP server.

import type { Client } from "@modelcontextprotocol/client";
import { z } from "zod";
import { type Fields, isRecord } from "../../base/json.js";

const MAX_PAGES = 1000;

export interface Tool {
  name: string;
  description?: string;
  inputSchema: Fields;
  outputSchema?: Fields;
  isReadOnly: boolean;
  /** It can be called only as an MCP task. */
  needsTask?: boolean;
}

/** A server's tools. `nameless` counts the entries that are not valid tools. */
export interface ToolList {
  tools: Tool[];
  nameless: number;
  hasResources: boolean;
  instructions?: string;
}

/** The SDK's own schema would reject the whole list for one invalid entry. */
const pageSchema = z.looseObject({ tools: z.array(z.unknown()), nextCursor: z.unknown().optional() });

function toolOf(entry: unknown): Tool | undefined {
  if (!isRecord(entry) || typeof entry.name !== "string" || !entry.name) return undefined;
  const { name, description, title, inputSchema, outputSchema, annotations, execution } = entry;
  return {
    name,
    description: [description, title].find((text): text is string => typeof text === "string"),
    inputSchema: { type: "object", ...(isRecord(inputSchema) && inputSchema) },
    outputSchema: isRecord(outputSchema) ? outputSchema : undefined,
    isReadOnly: isRecord(annotations) && annotations.readOnlyHint === true,
    needsTask: isRecord(execution) && execution.taskSupport === "required",
  };
}

export async function listTools(client: Client): Promise<ToolList> {
  const entries: (Tool | undefined)[] = [];
  const cursors = new Set<string | undefined>();
  const { tools: offersTools, resources } = client.getServerCapabilities() ?? {};
  // A server may have only resources. A repeated cursor would loop forever.
  for (
    let cursor: string | undefined;
    (offersTools || !resources) && !cursors.has(cursor) && cursors.size < MAX_PAGES;
  ) {
    cursors.add(cursor);
    const page = await client.request(
      { method: "tools/list", params: cursor === undefined ? {} : { cursor } },
      pageSchema,
    );
    entries.push(...page.tools.map(toolOf));
    cursor = typeof page.nextCursor === "string" ? page.nextCursor : undefined;
  }
  const tools = new Map(entries.flatMap((tool) => (tool ? [[tool.name, tool] as const] : [])));
  return {
    tools: [...tools.values()],
    nameless: entries.filter((tool) => !tool).length,
    hasResources: !!resources,
    instructions: client.getInstructions(),
  };
}
