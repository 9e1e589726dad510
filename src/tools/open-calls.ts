import { abortable } from "../base/concurrency.js";
import type { Exchange } from "./tool.js";

/** Tracks the running tool calls, so that a shutdown can answer each of them. */
export class OpenCalls {
  private readonly all = new Set<{ stop(): void; dismiss(): void }>();
  private isClosing = false;

  get size(): number {
    return this.all.size;
  }

  async during<T>(exchange: Exchange, work: (exchange: Exchange) => Promise<T>): Promise<T> {
    const { signal, ask, link } = exchange;
    const [controller, closing] = [new AbortController(), new AbortController()];
    const call = { stop: () => controller.abort(), dismiss: () => closing.abort() };
    const unlessClosing = (asking: () => ReturnType<NonNullable<Exchange["ask"]>>) => {
      const answer = closing.signal.aborted ? Promise.resolve(undefined) : asking();
      return answer instanceof Promise ? abortable(answer, closing.signal).catch(() => undefined) : answer;
    };
    if (this.isClosing) call.dismiss();
    if (signal.aborted) call.stop();
    signal.addEventListener("abort", call.stop);
    this.all.add(call);
    try {
      return await work({
        ...exchange,
        signal: controller.signal,
        closing: closing.signal,
        ask: ask && ((question) => unlessClosing(() => ask(question))),
        link: link && ((question, url) => unlessClosing(() => link(question, url))),
      });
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
