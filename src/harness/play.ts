import type { Client } from "@modelcontextprotocol/client";
import { type Fields, stringifyJson } from "../base/json.js";
import { compare, type Observed } from "./compare.js";
import type { Scenario } from "./scenario.js";

const CALL_TIMEOUT_MS = 10 * 60_000;

export interface Exchanged {
  /** The arguments and the answer, as a model would write and read them. */
  texts: string[];
  durationMs: number;
  observed: Observed;
}

/** Plays one scenario through a client, and gives its failures. It stops at the first step that fails. */
export async function play(
  scenario: Scenario,
  client: Client,
  needsDryRun: boolean,
  heard: (exchange: Exchanged) => void,
): Promise<string[]> {
  async function call(name: string, given: Fields): Promise<Observed> {
    const input = name === "eval" && needsDryRun ? { ...given, dry_run: true } : given;
    const began = performance.now();
    const { content, isError = false } = await client.callTool(
      { name, arguments: input },
      { timeout: CALL_TIMEOUT_MS },
    );
    const text = content[0]?.type === "text" ? content[0].text : "";
    const observed: Observed = {
      ...(name === "eval" && text.startsWith("{") ? (JSON.parse(text) as Fields) : {}),
      text,
      isError,
    };
    heard({ texts: [JSON.stringify(given), text], durationMs: performance.now() - began, observed });
    return observed;
  }

  if ("agent" in scenario) {
    const tools = (await client.listTools()).tools.map(({ name, description = "", inputSchema }) => ({
      name,
      description,
      inputSchema,
      call: async (input: Fields) => (await call(name, input)).text,
    }));
    const result = await scenario.agent({
      question: scenario.question,
      instructions: client.getInstructions() ?? "",
      tools,
    });
    return compare(scenario.expect, {
      result,
      text: typeof result === "string" ? result : stringifyJson(result),
      isError: false,
    });
  }
  for (const [index, step] of scenario.steps.entries()) {
    const { expect, ...request } = step;
    const failures = compare(
      expect,
      await ("tool" in request ? call(request.tool, request.arguments ?? {}) : call("eval", request)),
    );
    if (failures.length) return failures.map((failure) => `step ${index + 1}: ${failure}`);
  }
  return [];
}
