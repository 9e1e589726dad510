import type { ReadSet } from "../catalog/effects.js";
import type { Attempt } from "./attempt.js";
import type { Redo } from "./journal.js";
import type { Run } from "./run.js";
import type { Scope, Write } from "./transaction.js";

export interface CallRequest {
  path: string;
  input: unknown;
  /** Asks for one page, as `each` does. */
  page?: { position: unknown };
  /** Asks for the backend's whole reply. */
  raw?: true;
}

/** A write action that is running. It can be neither paused nor run again, so it collects what happens inside it. */
export interface ActionFrame {
  sent: Write[];
  calls: (Redo & { write?: Write; reaches?: ReadSet[] })[];
}

/** Where in a run a call is made. */
export interface CallFrame {
  readonly run: Run;
  readonly attempt: Attempt;
  readonly scope: Scope;
  /** How many calls enclose it. */
  readonly depth: number;
  readonly enclosure?: ActionFrame;
  /** A person approved the enclosing call, and with it all that it does. */
  readonly approved?: boolean;
  /** Inside a call that is declared to only read. */
  readonly reading?: boolean;
  gate(frame: CallFrame, request: CallRequest): Promise<unknown>;
  evaluate(script: string, args: unknown, frame: CallFrame): Promise<unknown>;
}
