// The types that the four tools share.

import type { z } from "zod";
import type { Core } from "../app/core.js";
import type { Caller } from "../catalog/caller.js";
import type { Features } from "../catalog/features.js";
import type { FileAccess } from "../files/service.js";
import type { Image } from "./images.js";

export type Content =
  | { type: "text"; text: string }
  | { type: "resource_link"; uri: string; name: string; mimeType: string; size: number }
  | Image;

export type ToolAnswer = { content: Content[]; isError?: boolean };

export const textAnswer = (text: string): ToolAnswer => ({ content: [{ type: "text", text }] });

export type Decision = "approved" | "declined";

export interface Question {
  text: string;
  /** The key that the client's answer must have. */
  key: string;
  /** Opaque state that a client sends back when it calls again. */
  state: string;
}

/** One call of a tool, independent of the SDK version and the protocol version. */
export interface Exchange {
  signal: AbortSignal;
  /** Present when the client wants to hear of progress. */
  progress?(seconds: number): void;
  /**
   * Present if the client can ask its user. It returns their decision (none if they dismissed it), or else an answer to
   * return at once: the client then calls again, with `reply` set.
   */
  ask?(question: Question): Promise<Decision | undefined> | { retry: unknown };
  /** Present if the client can show its user a link. It tells whether they agreed to open it, or returns as `ask` does. */
  link?(question: Question, url: string): Promise<Decision | undefined> | { retry: unknown };
  /** Tells the client that the question behind a link is settled. */
  linkSettled?(key: string): void;
  fileAccess?: FileAccess;
  /** Its protocol is from before `resource_link`, which it would refuse. */
  lacksResourceLinks?: boolean;
  /** Aborts when the server begins to shut down. */
  closing?: AbortSignal;
  /** Whether the client answers a question by calling again. */
  callsAgain?: boolean;
  reply?: { state: string; decisionOn(key: string): Decision | undefined };
}

export interface Tool<Input extends z.ZodObject = z.ZodObject> {
  name: string;
  title: string;
  description(features: Features): string;
  input: Input;
  readOnly: boolean;
  run(input: z.output<Input>, core: Core, caller: Caller, exchange: Exchange): Promise<ToolAnswer | { retry: unknown }>;
}

export const defineTool = <Input extends z.ZodObject>(tool: Tool<Input>): Tool => tool;
