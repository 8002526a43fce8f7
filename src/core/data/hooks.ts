// Telling a running server to save and stand still, and to go on.
import { abortingAt, deferred, within } from "../../wire/deadline.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { rconOf } from "../instances/graceful-stop.js";
import type { Instance } from "../instances/instance.js";
import type { Hook, Hooks } from "../instances/spec.js";

const BEFORE_MS = 30 * 60_000;
const AFTER_MS = 60_000;
const CONSOLE_WORD_MS = 5 * 60_000;

/** The `after` hook runs whatever happens, also if `before` failed half-way. If we die first, the next agent runs it. */
export async function quiesced<T>(
  instance: Instance,
  hooks: Hooks | undefined,
  signal: AbortSignal,
  work: () => Promise<T>,
): Promise<T> {
  if (!hooks || !isAwake(instance)) return work();
  instance.note({ quiesced: hooks.after });
  try {
    await abortingAt({ ms: BEFORE_MS, waitingFor: "the hook to end", signal }, (bounded) =>
      runHook(instance, hooks.before, bounded),
    ).catch((cause: unknown) => {
      signal.throwIfAborted();
      throw new HostlerError("conflict", `it could not be made to save: ${messageOf(cause)}`, { cause });
    });
    return await work();
  } finally {
    await unquiesce(instance);
  }
}

export async function unquiesce(instance: Instance): Promise<void> {
  const { quiesced: hook } = instance.progress;
  if (!hook) return;
  const attempt = (): Promise<void> => runHook(instance, hook, AbortSignal.timeout(AFTER_MS));
  // A run that has ended has forgotten that it was told, but whatever a command did may outlast it.
  await attempt()
    .catch(attempt)
    .catch((error: unknown) => {
      if (!isAwake(instance)) return;
      const problem = `the hook after the backup failed, so it may not be saving: ${messageOf(error)}`;
      instance.console.say(problem);
      instance.update({ detail: problem });
      instance.parts.core.events.publish("backup.failed", instance.id, problem);
    });
  instance.note({ quiesced: undefined });
}

/** One that is unmanaged is taken to be, if it has RCON to be asked by. */
function isAwake({ state, spec }: Instance): boolean {
  return state === "running" || (state === "configured" && spec.rcon !== undefined);
}

async function runHook(instance: Instance, hook: Hook, signal: AbortSignal): Promise<void> {
  const { run } = instance.current ?? {};
  const byRcon = hook.rcon.length > 0 && instance.spec.rcon !== undefined;
  const byConsole = !byRcon && hook.console.length > 0 && run?.input !== undefined;
  const seen = deferred();
  const look = (text: string): void => (text.includes(hook.waitFor) ? seen.resolve() : undefined);
  const stopListening = instance.console.overhear(look);
  try {
    if (byRcon) for (const command of hook.rcon) look(await rconOf(instance).send(command, signal));
    if (byConsole) await run.input?.(Buffer.from(`${hook.console.join("\n")}\n`), signal);
    if (hook.exec.length > 0) await execute(instance, hook.exec, signal);
    if (hook.waitFor && run && (byRcon || byConsole || hook.exec.length > 0)) {
      const deadline = { ms: CONSOLE_WORD_MS, waitingFor: `its console to show "${hook.waitFor}"`, signal };
      await within(deadline, Promise.race([seen.promise, run.ended]));
    }
  } finally {
    stopListening();
  }
}

/** Throws unless the command succeeds. */
export async function execute({ current }: Instance, argv: string[], signal: AbortSignal): Promise<void> {
  if (!current?.run.exec) throw new HostlerError("unsupported", "commands cannot be run beside this server");
  const { code, output } = await current.run.exec(argv, signal);
  if (code === 0) return;
  const said = output.trim().split("\n").slice(-3).join("; ");
  throw new HostlerError("conflict", `the command exited with code ${code}${said && ` (${said})`}`);
}
