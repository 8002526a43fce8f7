import { fstatSync } from "node:fs";

const STDERR = 2;

/** The journal takes a line's priority from such a prefix. */
export const JOURNAL_PRIORITIES: Record<string, string> = { debug: "<7>", info: "<6>", warn: "<4>", error: "<3>" };

/** Whether standard error goes to systemd's journal. */
export function logsToJournal(env: NodeJS.ProcessEnv): boolean {
  const { dev, ino } = fstatSync(STDERR);
  return env.JOURNAL_STREAM === `${dev}:${ino}`;
}
