import type { Store } from "./store.js";

/** One value that the store keeps, for a part that needs nothing else of it. */
export function factOf<T>(store: Store, key: string): { get(): T | undefined; put(value: T): void } {
  const facts = store.table<T>("facts");
  return { get: () => facts.get(key), put: (value) => facts.put(key, value) };
}
