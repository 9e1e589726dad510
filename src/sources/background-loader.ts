// Connects to a backend in the background, so that one that is down does not stop the start.

import { withTimeout } from "../base/concurrency.js";
import { CallError, messageOf, TransientError } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import { quote } from "../base/suggest.js";
import type { Awaitable } from "../catalog/callable.js";

const WAIT_MS = 5000;
/** The longer wait for `check`, which delays nobody else. A server may be downloaded on its first start. */
const CHECK_WAIT_MS = 20_000;
const RETRY_MS = 500;

/** The cause, for the log and for `tidelock check`. It may name hosts, so scripts never see it. */
export const causeOf = (error: unknown): string =>
  error instanceof Error && error.cause ? `${error.message}: ${causeOf(error.cause)}` : messageOf(error);

/** A value that is loaded from a backend in the background, and loaded again after a failure or a reset. */
export class BackgroundLoader<T> {
  private value: T | undefined;
  private isAbandoned = false;
  private attempt: Promise<T> | undefined;
  private failure: { at: number; error: CallError } | undefined;

  constructor(
    private readonly source: string,
    private readonly logger: Logger,
    private readonly connect: () => Promise<T>,
  ) {}

  get current(): T | undefined {
    return this.value;
  }

  start(): Promise<T> {
    if (this.attempt) return this.attempt;
    const attempt: Promise<T> = this.connect().then(
      (value) => {
        if (this.attempt === attempt) this.value = value;
        return value;
      },
      (cause: unknown) => {
        if (cause instanceof CallError && cause.code === "sign_in_required") {
          this.attempt = undefined;
          throw cause;
        }
        if (!this.isAbandoned)
          this.logger.warn({ source: this.source, error: causeOf(cause) }, "a source cannot be reached");
        const error = new TransientError("unavailable", `${quote(this.source)} cannot be reached.`);
        error.cause = cause;
        this.failure = { at: Date.now(), error };
        this.attempt = undefined;
        throw error;
      },
    );
    attempt.catch(() => {});
    this.attempt = attempt;
    return attempt;
  }

  waitForCheck(): Awaitable<T> {
    return this.get(CHECK_WAIT_MS);
  }

  get(waitMs = WAIT_MS): Awaitable<T> {
    if (this.value !== undefined) return this.value;
    if (!this.attempt && this.failure && Date.now() - this.failure.at < RETRY_MS)
      return Promise.reject(this.failure.error);
    return withTimeout(
      waitMs,
      this.start(),
      () => new TransientError("unavailable", `${quote(this.source)} is still connecting.`),
    );
  }

  /** Call it when the source closes, so that the failure of a pending attempt is not logged as an outage. */
  abandon(): void {
    this.isAbandoned = true;
  }

  reset(): void {
    this.value = undefined;
    this.attempt = undefined;
  }
}
