import { z } from "zod";
import type { Core } from "../app/app.js";
import { CallError } from "../base/errors.js";
import { type Fields, show } from "../base/json.js";
import { quote } from "../base/suggest.js";
import type { Caller } from "../catalog/caller.js";

export type Content = { type: "text"; text: string } | { type: "image"; data: string; mimeType: string };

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

/** Declares a type but lets any value pass, so that the tool, and not the SDK, answers a wrong one. */
export const optionalInput = (type: "string" | "boolean" | "object") => z.unknown().meta({ type }).optional();

/** Some clients send null for what they leave out. */
export function inputOf(given: Fields, key: string, type: "string"): string | undefined;
export function inputOf(given: Fields, key: string, type: "boolean"): boolean | undefined;
export function inputOf(given: Fields, key: string, type: "string" | "boolean"): unknown {
  const value = given[key] ?? undefined;
  if (value === undefined || typeof value === type) return value;
  throw new CallError("invalid_input", `${quote(key)} must be a ${type}, got ${show(value)}.`);
}
