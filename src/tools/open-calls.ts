import type { Exchange } from "./tool.js";

/** Tracks the running tool calls, so that a shutdown can answer each of them. */
export class OpenCalls {
  private readonly all = new Set<{ stop(): void; dismiss(): void }>();
  private isClosing = false;

  get size(): number {
    return this.all.size;
  }

  async during<T>(exchange: Exchange, work: (exchange: Exchange) => Promise<T>): Promise<T> {
    const { signal, ask } = exchange;
    const controller = new AbortController();
    const call = { stop: () => controller.abort(), dismiss: () => {} };
    const askUnlessClosing: Exchange["ask"] = (question) => {
      const asking = this.isClosing ? undefined : ask?.(question);
      if (asking && !(asking instanceof Promise)) return asking;
      return new Promise((resolve) => {
        call.dismiss = () => resolve(undefined);
        void Promise.resolve(asking).then(resolve);
      });
    };
    if (signal.aborted) call.stop();
    signal.addEventListener("abort", call.stop);
    this.all.add(call);
    try {
      return await work({ ...exchange, signal: controller.signal, ask: ask && askUnlessClosing });
    } finally {
      this.all.delete(call);
      signal.removeEventListener("abort", call.stop);
    }
  }

  /** Calls that wait for a person answer `approval_required`, with the run to resume. */
  stopAsking(): void {
    this.isClosing = true;
    for (const call of this.all) call.dismiss();
  }

  /** Scripts answer `cancelled`, with what became of their writes. */
  stop(): void {
    for (const call of this.all) call.stop();
  }
}
