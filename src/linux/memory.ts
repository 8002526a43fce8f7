import { readFileSync } from "node:fs";
import { KiB, MiB } from "../wire/limits.js";
import { libc } from "./libc.js";

const LOOK_EVERY_MS = 5000;
const WORTH_BYTES = 24 * MiB;
/** A collection takes some tens of milliseconds, which only an agent that is all but idle can spare. */
const QUIET_UTILISATION = 0.03;

/** What the host could hand out without swapping. */
export function availableMemoryBytes(): number {
  return KiB * Number(/MemAvailable:\s*(\d+)/.exec(readFileSync("/proc/meminfo", "latin1"))?.[1]);
}

/** Gives back what a burst of work has left, which V8 and malloc would each keep for the next. Returns the way to stop. */
export function trimMemoryWhenQuiet(): () => void {
  let [trimmedTo, before] = [process.memoryUsage.rss(), performance.eventLoopUtilization()];
  const timer = setInterval(() => {
    const { utilization } = performance.eventLoopUtilization(before);
    before = performance.eventLoopUtilization();
    if (utilization > QUIET_UTILISATION || process.memoryUsage.rss() < trimmedTo + WORTH_BYTES) return;
    trimmedTo = Number.POSITIVE_INFINITY;
    void trim().finally(() => {
      trimmedTo = process.memoryUsage.rss();
    });
  }, LOOK_EVERY_MS).unref();
  return () => clearInterval(timer);
}

/** Only the inspector can ask for the collection that shrinks the heap. A session within the process opens no port. */
async function trim(): Promise<void> {
  if (!process.features.inspector) return;
  const session = new (process.getBuiltinModule("node:inspector").Session)();
  session.connect();
  await new Promise((done) => session.post("HeapProfiler.collectGarbage", () => setImmediate(done)));
  session.disconnect();
  returnFreedMemory();
}

/** Gives the kernel the pages that malloc keeps for later. */
export function returnFreedMemory(): void {
  try {
    libc("int malloc_trim(size_t)").unchecked(0);
  } catch {
    // Only glibc has it.
  }
}
