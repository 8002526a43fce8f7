import { once } from "node:events";
import type { Process } from "../sdk/process.js";
import type { Sandbox } from "../sdk/sandbox.js";
import type { Content } from "../sdk/types/common.js";
import type { Exit, Output, SpawnOptions } from "../sdk/types/process.js";
import { exitCauseText } from "../wire/commands.js";
import { HostlerError, hasCode } from "../wire/errors.js";
import type { Context } from "./context.js";
import { Keyboard } from "./keyboard.js";
import { note } from "./output.js";
import { unlessAway, untilAgentIsBack } from "./restart.js";

/** An update is over sooner, and should leave no mark on the screen. */
const NOTICE_MS = 3000;

export interface Streams {
  interactive?: boolean;
  tty?: boolean;
}

export function requireTerminal({ interactive, tty }: Streams): void {
  if (interactive && tty && !process.stdin.isTTY) {
    throw new HostlerError("invalid_request", "the input is not a terminal; leave out -t to pipe data in");
  }
}

export function terminalSize(): { rows: number; cols: number } {
  const { rows = 0, columns = 0 } = process.stdout.isTTY ? process.stdout : process.stderr;
  return { rows, cols: columns };
}

/** Runs a command joined to our own streams, signals and window, and takes its exit code as ours. */
export async function runInForeground(
  context: Context,
  sandbox: Sandbox,
  argv: string[],
  streams: Streams,
  options: SpawnOptions,
): Promise<void> {
  const terminal = streams.tty && terminalSize();
  const child = await sandbox.spawn(argv, { ...options, terminal, stdin: streams.interactive, signal: context.signal });
  await joinProcess(context, sandbox, child, streams.interactive ?? false);
}

/** A terminal carries on when the agent restarts. Anything else fails, since bytes on their way may have been lost. */
export async function joinProcess(
  context: Context,
  sandbox: Sandbox,
  first: Process,
  withInput: boolean,
): Promise<void> {
  const stdin = withInput ? process.stdin : undefined;
  const keys = stdin && first.terminal ? new Keyboard(stdin) : undefined;
  const setRaw = (raw: boolean): void => {
    if (keys && stdin?.isTTY && !stdin.destroyed) stdin.setRawMode(raw);
  };
  for (let child = first; ; ) {
    try {
      setRaw(true);
      const exit = await attend(context, child, (done) => keys?.until(done) ?? stdin).finally(() => setRaw(false));
      if (exit.cause) note(exitCauseText[exit.cause]);
      context.exitCode = exit.exitCode;
      return;
    } catch (error) {
      if (!child.terminal || !hasCode(error, "agent_unreachable")) throw error;
      child = await rejoin(sandbox.id, child, context.signal);
    }
  }
}

async function attend(
  context: Context,
  child: Process,
  inputUntil: (done: AbortSignal) => Content | undefined,
): Promise<Exit> {
  const done = new AbortController();
  const resize = (): void => quietly(child.resize(terminalSize()));
  if (child.terminal) process.on("SIGWINCH", resize);
  const input = inputUntil(done.signal);
  if (input) quietly(child.write(input, { end: true, signal: done.signal }));
  try {
    return await context.forwardingInterrupts(
      (name) => quietly(child.kill(name)),
      () => copyOutput(child, context.signal).then(() => child.wait()),
    );
  } finally {
    done.abort();
    process.off("SIGWINCH", resize);
  }
}

/** Whatever goes wrong with such a call also ends the output, where it is reported. */
function quietly(call: Promise<void>): void {
  call.catch(() => {});
}

async function rejoin(sandbox: string, child: Process, signal: AbortSignal): Promise<Process> {
  const notice = setTimeout(
    () => note("waiting for the agent; the command keeps running, and Ctrl-C leaves it"),
    NOTICE_MS,
  );
  try {
    for (;;) {
      await untilAgentIsBack(signal, ({ rpc }, bounded) =>
        rpc.processes.listProcesses({ sandbox }, { signal: bounded }),
      );
      const again = await child.rejoin({ signal }).catch(unlessAway);
      if (!again) continue;
      if (process.stdout.isTTY) quietly(again.resize(terminalSize()));
      return again;
    }
  } finally {
    clearTimeout(notice);
  }
}

export async function copyOutput(child: AsyncIterable<Output> | Output[], signal: AbortSignal): Promise<void> {
  for await (const { stream, data, skipped } of child) {
    if (skipped > 0) note(`${skipped} bytes of output were skipped, as this reader fell behind`);
    if (!process[stream].write(data)) await once(process[stream], "drain", { signal });
  }
}
