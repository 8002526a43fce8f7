import type { Run } from "../../src/core/instances/runner.js";

export const log = { debug() {}, info() {}, warn() {}, error() {} };
export const never = (): AbortSignal => new AbortController().signal;

/** Reads until `enough`, or to the end. */
export async function readOutput(run: Run, cursor = "", enough = (_text: string) => false) {
  const read = { text: "", cursor, largest: 0 };
  for await (const chunk of run.output(cursor, never())) {
    read.text += Buffer.from(chunk.data).toString();
    read.cursor = chunk.cursor;
    read.largest = Math.max(read.largest, chunk.data.length);
    if (enough(read.text)) break;
  }
  return read;
}

export function hasEnded(run: Run): Promise<boolean> {
  return Promise.race([run.ended.then(() => true), new Promise<boolean>((resolve) => setImmediate(resolve, false))]);
}
