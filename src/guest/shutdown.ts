import { allProcesses, sendSignal } from "../linux/processes.js";
import { until } from "../wire/deadline.js";
import type { GuestMachine } from "./machine.js";

/** The host kills the machine 8 s after it asked, so both waits and the flush must fit in that. */
const TERM_GRACE_MS = 5000;
const KILL_GRACE_MS = 1000;
const EVERYONE = -1;
const KERNEL_SESSION = 0;

/** Asks every process to end, kills those that do not, and halts with the disk written out. */
export async function shutDown(machine: GuestMachine): Promise<void> {
  const alone = (): boolean =>
    allProcesses().every(({ pid, session }) => pid === process.pid || session === KERNEL_SESSION);
  for (const [signal, ms] of [
    ["SIGTERM", TERM_GRACE_MS],
    ["SIGKILL", KILL_GRACE_MS],
  ] as const) {
    sendSignal(EVERYONE, signal);
    await until({ ms, waitingFor: "processes to end" }, alone).catch(() => {});
  }
  await machine.flush().catch(() => {});
  await machine.halt();
}
