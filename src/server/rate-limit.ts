const MINUTE_MS = 60_000;

/** A token bucket for each caller, which holds a minute's requests and refills evenly. */
export class RateLimiter {
  /** Least recently used first. */
  private readonly buckets = new Map<string, { tokens: number; at: number }>();

  constructor(private readonly perMinute: number) {}

  /** 0 when the request may go ahead, else the seconds until one may. */
  take(caller: string): number {
    const { buckets, perMinute } = this;
    const now = performance.now();
    const { tokens: had, at } = buckets.get(caller) ?? { tokens: perMinute, at: now };
    const tokens = Math.min(perMinute, had + ((now - at) * perMinute) / MINUTE_MS);
    buckets.delete(caller);
    for (const [other, bucket] of buckets) {
      if (now - bucket.at < MINUTE_MS) break;
      buckets.delete(other);
    }
    buckets.set(caller, { tokens: tokens >= 1 ? tokens - 1 : tokens, at: now });
    return tokens >= 1 ? 0 : Math.ceil(((1 - tokens) * 60) / perMinute);
  }
}
