import type { z } from "zod";
import type { Core } from "../app/core.js";
import type { Caller } from "../catalog/caller.js";
import type { Image } from "./images.js";

export type Content = { type: "text"; text: string } | Image;

export type ToolAnswer = { content: Content[]; isError?: boolean };

export const textAnswer = (text: string): ToolAnswer => ({ content: [{ type: "text", text }] });

export type Decision = "approved" | "declined";

export interface Question {
  text: string;
  /** An answer counts only under this key. */
  key: string;
  /** Comes back with the answer, from a client that calls again. */
  state: string;
}

/** One call of a tool, with the differences between SDK lines and protocol eras taken out. */
export interface Exchange {
  signal: AbortSignal;
  /** Present when the client wants to hear of progress. */
  progress?(seconds: number): void;
  /**
   * Present when the client can put a question to its user. It gives their decision (none, if they dismissed it),
   * or an answer to return at once: the client then calls again, with `reply` set.
   */
  ask?(question: Question): Promise<Decision | undefined> | { retry: unknown };
  /** Whether `ask` is of the second sort. */
  callsAgain?: boolean;
  reply?: { state: string; decisionOn(key: string): Decision | undefined };
}

export interface Tool<Input extends z.ZodObject = z.ZodObject> {
  name: string;
  title: string;
  description: string;
  input: Input;
  readOnly: boolean;
  run(input: z.output<Input>, core: Core, caller: Caller, exchange: Exchange): Promise<ToolAnswer | { retry: unknown }>;
}

export const defineTool = <Input extends z.ZodObject>(tool: Tool<Input>): Tool => tool;
