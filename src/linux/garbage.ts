import { MiB } from "../wire/limits.js";

type Collector = (options?: { type: "minor" }) => void;

/** PID 1 is the guest agent, whose memory counts against its sandbox's. */
const COLLECT_EVERY_BYTES = (process.pid === 1 ? 8 : 12) * MiB;
let collect: Collector | undefined;
let moved = 0;

/**
 * V8 lets tens of MiB of dead buffers pile up before it looks at them. In a small sandbox that is fatal, and
 * everywhere it costs page faults. Code that moves bulk data reports it here.
 */
export function noteBuffered(bytes: number): void {
  moved += bytes;
  if (moved < COLLECT_EVERY_BYTES) return;
  moved = 0;
  collectNow({ type: "minor" });
}

/** Also frees buffers that have lived for long. It takes some tens of milliseconds. */
export function collectAllGarbage(): void {
  collectNow();
}

function collectNow(...options: Parameters<Collector>): void {
  collect ??= withFlag(
    "--expose-gc",
    "--no-expose-gc",
    () => process.getBuiltinModule("node:vm").runInNewContext("gc") as Collector,
  );
  // Buffers that a background thread has yet to free still count, and would set off one full collection after another.
  withFlag("--no-concurrent-array-buffer-sweeping", "--concurrent-array-buffer-sweeping", () => collect?.(...options));
}

/** Only for the moment: the process may be our user's, and any V8 flag that is left set voids Node's code cache. */
function withFlag<T>(flag: string, undo: string, work: () => T): T {
  const { setFlagsFromString } = process.getBuiltinModule("node:v8");
  setFlagsFromString(flag);
  const result = work();
  setFlagsFromString(undo);
  return result;
}
