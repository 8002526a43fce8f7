import type { Core } from "../core/parts.js";

/** Calls `leave` once there has been no sandbox, no change and no other need for `ms`. Returns the way to stop. */
export function watchForIdleness(core: Core, isNeeded: () => boolean, ms: number, leave: () => void): () => void {
  let [busyAt, changes] = [performance.now(), core.changes.ended];
  const look = (): void => {
    if (isNeeded() || core.registry.sandboxes().length > 0 || core.queues.isBusy || changes !== core.changes.ended)
      busyAt = performance.now();
    changes = core.changes.ended;
    if (performance.now() - busyAt >= ms) leave();
  };
  const timer = setInterval(look, Math.min(5000, ms / 4));
  return () => clearInterval(timer);
}
