import { copyFileSync, fstatSync, ftruncateSync, writeSync } from "node:fs";
import { pino } from "pino";
import type { Log } from "../core/log.js";
import { JOURNAL_PRIORITIES } from "../linux/journald.js";
import { MiB } from "../wire/limits.js";

const STDERR = 2;
const ROTATE_AT_BYTES = 16 * MiB;

/** JSON lines on standard error. If that is `ownFile`, it is kept to two files of bounded size. */
export function createLog(level: string, ownFile: string | undefined, toJournal = false): Log {
  let size = ownFile ? fstatSync(STDERR).size : 0;
  const write = (line: string): void => {
    try {
      if (ownFile && size > ROTATE_AT_BYTES) {
        size = 0;
        copyFileSync(ownFile, `${ownFile}.1`);
        ftruncateSync(STDERR);
      }
      const priority = toJournal ? JOURNAL_PRIORITIES[/^\{"level":"(\w+)/.exec(line)?.[1] ?? ""] : undefined;
      size += writeSync(STDERR, (priority ?? "") + line);
    } catch {
      // A full disk or a closed pipe costs the line, not the agent.
    }
  };
  const formatters = { level: (label: string): object => ({ level: label }) };
  return pino({ level, base: undefined, timestamp: pino.stdTimeFunctions.isoTime, formatters }, { write });
}
