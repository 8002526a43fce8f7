import { onAbort } from "../wire/deadline.js";
import type { Principal } from "./authority/principal.js";

/** A create or a fork that is under way. */
export interface Creation {
  caller: Principal;
  /** The new sandbox's. Empty for a fork, whose copies are each a creation too. */
  id: string;
  requestId: string | undefined;
  controller: AbortController;
  /** Resolves once it has succeeded, or has been undone. */
  ended: Promise<unknown>;
}

/** Lets a later call cancel a create, or wait until a cancelled one has freed its name. */
export class Creations {
  readonly #underWay = new Set<Creation>();

  all(): Creation[] {
    return [...this.#underWay];
  }

  /** `work` gets a signal that aborts when the caller's does, or when the creation's controller does. */
  async track<T>(
    facts: Pick<Creation, "caller" | "id" | "requestId">,
    callers: AbortSignal | undefined,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const controller = new AbortController();
    const stopListening = onAbort(callers, (error) => controller.abort(error));
    const result = (async () => work(controller.signal))();
    const creation = { ...facts, controller, ended: result.catch(() => {}) };
    this.#underWay.add(creation);
    try {
      return await result;
    } finally {
      this.#underWay.delete(creation);
      stopListening();
    }
  }
}
