import { abortingAt, LONGEST_TIMER_MS, until, within } from "../../wire/deadline.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import type { Instance } from "./instance.js";
import type { Exit, Run } from "./runner.js";

/** For a way of asking, after which the next is tried. */
const ASK_MS = 5000;
/** Time enough to learn that it ended while no agent was there. */
const LAST_CHANCE_MS = 1000;

export function rconOf(instance: Instance): NonNullable<Instance["rcon"]> {
  const { rcon } = instance.spec;
  if (!rcon)
    throw new HostlerError(
      "invalid_request",
      `the instance "${instance.id}" has no rcon; configure its port and password`,
    );
  instance.rcon ??= instance.parts.games.rcon(rcon);
  return instance.rcon;
}

/** Asks a server to end, and waits until all of it has or its budget is spent. Undefined if it is still there. */
export async function askToEnd(instance: Instance, run: Run, signal: AbortSignal): Promise<Exit | undefined> {
  const { budgetMs } = instance.spec.stop;
  const { askedAt } = instance.record;
  const spent = askedAt === undefined ? 0 : Math.min(Math.max(0, Date.now() - askedAt), budgetMs - LAST_CHANCE_MS);
  const ms = Math.min(budgetMs * (run.stopTurns ?? 1) - Math.max(0, spent), LONGEST_TIMER_MS);
  const deadline = { ms, waitingFor: "the server to end", signal };
  return abortingAt(deadline, async (budget) => {
    if (askedAt === undefined) {
      const began = Date.now();
      const told = await tell(instance, run, budget);
      const interrupt = (): Promise<boolean> =>
        run.interrupt(instance.spec.stop.signal, budgetMs, budget).then(
          () => !budget.aborted,
          () => false,
        );
      if (told || (await interrupt())) instance.update({ askedAt: began });
    }
    const exit = await within({ ...deadline, signal: budget }, run.ended);
    // A launcher may end at once, while the server beneath it is still saving.
    await until({ ...deadline, signal: budget }, async () => !(await run.lingers()));
    return exit;
  }).catch(() => void signal.throwIfAborted());
}

/** Whether it has been given its own command to stop. */
async function tell(instance: Instance, run: Run, budget: AbortSignal): Promise<boolean> {
  const { stop, rcon } = instance.spec;
  const attempt = (way: string, work: (signal: AbortSignal) => Promise<unknown>): Promise<boolean> =>
    abortingAt({ ms: Math.min(ASK_MS, stop.budgetMs / 2), waitingFor: way, signal: budget }, work).then(
      () => true,
      (error: unknown) => {
        // A server that is stopping often hangs up in place of an answer.
        const { sent, refused } = HostlerError.from(error).details;
        if (sent && !refused) return true;
        instance.console.say(`could not stop it by ${way}: ${messageOf(error)}`);
        return false;
      },
    );
  let told = Boolean(rcon) && stop.rcon.length > 0;
  for (const command of stop.rcon) told &&= await attempt("RCON", (signal) => rconOf(instance).send(command, signal));
  if (told || stop.console.length === 0 || !run.input) return told;
  return attempt("its console", async (signal) => run.input?.(Buffer.from(`${stop.console.join("\n")}\n`), signal));
}
