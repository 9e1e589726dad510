// An agent loop in the application's own process, on the Vercel AI SDK.

import { generateText, jsonSchema, type LanguageModel, stepCountIs, tool } from "ai";
import type { App } from "tidelock";
import type { User } from "./application.js";

export async function ask(app: App, model: LanguageModel, actor: User, prompt: string): Promise<string> {
  const { instructions, tools } = app.tools({ actor });
  const entries = tools.map(({ name, description, inputSchema, call }) => [
    name,
    tool({ description, inputSchema: jsonSchema<Record<string, unknown>>(inputSchema), execute: call }),
  ]);
  const { text } = await generateText({
    model,
    system: instructions,
    prompt,
    tools: Object.fromEntries(entries),
    stopWhen: stepCountIs(8),
  });
  return text;
}
