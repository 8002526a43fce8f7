export interface Rate {
  /** How many may come at once, after a quiet time. */
  burst: number;
  perSecond: number;
}

/** Holds each of many callers to a rate. It remembers every key, so they must come from a bounded set. */
export class RateLimit<Key> {
  /** When each will have its whole burst again. */
  readonly #restedAt = new Map<Key, number>();

  constructor(private readonly rate: Rate) {}

  /** Counts one and returns 0, or else returns the milliseconds until it would. */
  take(key: Key, now = performance.now()): number {
    const cost = 1000 / this.rate.perSecond;
    const owed = Math.max(0, (this.#restedAt.get(key) ?? 0) - now) + cost;
    const wait = Math.max(0, owed - this.rate.burst * cost);
    if (wait === 0) this.#restedAt.set(key, now + owed);
    return wait;
  }
}

/** Holds each of many callers to a number of things under way. */
export class ShareLimit<Key> {
  readonly #held = new Map<Key, number>();

  constructor(private readonly most: number) {}

  /** Returns the way to give it back, or nothing if `key` has its share already. */
  take(key: Key): (() => void) | undefined {
    const held = (): number => this.#held.get(key) ?? 0;
    if (held() >= this.most) return undefined;
    this.#held.set(key, held() + 1);
    return () => void (held() > 1 ? this.#held.set(key, held() - 1) : this.#held.delete(key));
  }
}
