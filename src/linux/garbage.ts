import { MiB } from "../wire/limits.js";

type Collector = (options: { type: "minor" }) => void;

/** PID 1 is the guest agent, whose memory counts against its sandbox's. */
const COLLECT_EVERY_BYTES = (process.pid === 1 ? 8 : 20) * MiB;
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
  if (!collect) {
    // Set late: any V8 flag on the command line voids Node's code cache and slows the start.
    process.getBuiltinModule("node:v8").setFlagsFromString("--expose-gc");
    collect = process.getBuiltinModule("node:vm").runInNewContext("gc") as Collector;
    process.getBuiltinModule("node:v8").setFlagsFromString("--no-expose-gc");
  }
  collect({ type: "minor" });
}
