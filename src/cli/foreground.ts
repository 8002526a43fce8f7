import { once } from "node:events";
import type { Process } from "../sdk/process.js";
import type { Sandbox } from "../sdk/sandbox.js";
import type { Exit, SpawnOptions } from "../sdk/types.js";
import { exitCauseText } from "../wire/commands.js";
import { HostlerError } from "../wire/errors.js";
import type { Context } from "./context.js";
import { note } from "./output.js";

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
  await joinProcess(context, child, streams.interactive ?? false);
}

export async function joinProcess(context: Context, child: Process, withInput: boolean): Promise<void> {
  const done = new AbortController();
  const stdin = withInput ? process.stdin : undefined;
  const raw = child.terminal && stdin?.isTTY;
  // Whatever goes wrong with these also ends the output, where it is reported.
  const quietly = (call: Promise<void>): void => void call.catch(() => {});
  const resize = (): void => quietly(child.resize(terminalSize()));
  if (raw) stdin.setRawMode(true);
  if (child.terminal) process.on("SIGWINCH", resize);
  if (stdin) quietly(child.write(stdin, { end: true, signal: done.signal }));
  let exit: Exit;
  try {
    exit = await context.forwardingInterrupts(
      (name) => quietly(child.kill(name)),
      () => copyOutput(child, context.signal).then(() => child.wait()),
    );
  } finally {
    done.abort();
    process.off("SIGWINCH", resize);
    if (raw && !stdin.destroyed) stdin.setRawMode(false);
  }
  if (exit.cause) note(exitCauseText[exit.cause]);
  context.exitCode = exit.exitCode;
}

export async function copyOutput(child: Process, signal: AbortSignal): Promise<void> {
  for await (const { stream, data, skipped } of child) {
    if (skipped > 0) note(`${skipped} bytes of output were skipped, as this reader fell behind`);
    if (!process[stream].write(data)) await once(process[stream], "drain", { signal });
  }
}
