import { memo } from "../base/memo.js";
import type { Attempt } from "./attempt.js";
import type { RecordedCall, RedoEntry } from "./journal.js";
import type { Run } from "./run.js";
import type { SavepointScope } from "./scope.js";
import type { Write } from "./write.js";

export interface CallRequest {
  path: string;
  input: unknown;
  /** Asks for one page, as `each` does. */
  page?: { position: unknown };
  /** Asks for the backend's whole reply. */
  raw?: true;
}

/** Where in a run a call is made. */
export interface CallFrame {
  readonly run: Run;
  readonly attempt: Attempt;
  readonly scope: SavepointScope;
  /** How many calls enclose it. */
  readonly depth: number;
  /** The calls that the script makes at the same time as this one. */
  readonly siblings?: readonly CallRequest[];
  /** The enclosing write action. */
  readonly action?: ActionFrame;
  /** Set while this call of an action is made again, in a later attempt. */
  readonly redo?: RecordedCall;
  /** A person approved the enclosing call, and with it all that it does. */
  readonly isApproved?: boolean;
  /** An enclosing action has `transaction`, so all that it does must be undone with the script. */
  readonly isUndoable?: boolean;
  /** The enclosing call is declared to only read. */
  readonly isReadOnly?: boolean;
  /** The call's pages go to a file, whose size bounds them in place of `limits.rows`. */
  readonly isExport?: boolean;
  gate(frame: CallFrame, request: CallRequest): Promise<unknown>;
  evaluate(script: string, args: unknown, frame: CallFrame): Promise<unknown>;
}

/** A running write action. It can be neither paused nor run again, so the calls inside it are recorded. */
export class ActionFrame {
  readonly sent: Write[] = [];
  readonly steps: RedoEntry[] = [];
  private readonly stepsByScope: Map<SavepointScope | undefined, RedoEntry[]>;

  constructor(outer: SavepointScope) {
    this.stepsByScope = new Map([[outer, this.steps]]);
  }

  /** The list to which the calls in a scope are added. */
  stepsIn(scope: SavepointScope | undefined): RedoEntry[] {
    return memo(this.stepsByScope, scope, () => {
      const steps: RedoEntry[] = [];
      this.stepsIn(scope?.parent).push({
        steps,
        get isKept() {
          return scope?.isKept;
        },
      });
      return steps;
    });
  }
}
