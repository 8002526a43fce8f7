import type { Process } from "../sdk/process.js";
import type { Output } from "../sdk/types/process.js";
import { limits } from "../wire/limits.js";

const NEWLINE = 0x0a;

/** The last `count` lines of both streams together. A last line without its newline counts too. */
export async function lastLines(replay: Process, count: number): Promise<Output[]> {
  const outputs: Output[] = [];
  let bytes = 0;
  for await (const output of replay) {
    if (output.data.length > 0) outputs.push({ ...output, skipped: 0 });
    bytes += output.data.length;
    // A guest keeps no more than this, but cannot be trusted to.
    while (bytes > 2 * limits.replayBytes) bytes -= outputs.shift()?.data.length ?? bytes;
  }
  if (count === 0) return [];
  let left = outputs.at(-1)?.data.at(-1) === NEWLINE ? count + 1 : count;
  for (const [index, output] of [...outputs.entries()].reverse()) {
    const start = output.data.findLastIndex((byte) => byte === NEWLINE && --left === 0);
    if (start >= 0) return [{ ...output, data: output.data.subarray(start + 1) }, ...outputs.slice(index + 1)];
  }
  return outputs;
}
