import { randomUUID } from "node:crypto";
import { type ByteSource, Gatherer, NO_BYTES, requireUnarySize } from "../wire/bytes.js";
import { type ExitCause, UNKNOWN_USER } from "../wire/commands.js";
import { abortingAt, LONGEST_TIMER_MS } from "../wire/deadline.js";
import { type ErrorCode, HostlerError } from "../wire/errors.js";
import type { Draft, ListedProcess, Message, Payload } from "../wire/messages.js";
import { reserveForReply } from "../wire/share.js";
import type { GuestChannel } from "./channel.js";
import { brokenProtocol, type ChannelStream, REPLY_TIMEOUT_MS } from "./stream.js";

const SIGKILL = 9;

export interface Command {
  cmd: string;
  args: string[];
  env?: Record<string, string>;
  cwd?: string;
  user?: string;
  terminal?: { rows: number; cols: number };
  /** Whether standard input stays open for `write`. A terminal's always does. */
  stdin?: boolean;
  /** Generated when empty. */
  tag?: string;
  timeoutMs?: number;
  rlimits?: { resource: string; soft: bigint; hard: bigint }[];
}

export type ProcessSelector = { pid: number } | { tag: string };

export interface Started {
  is: "started";
  pid: number;
  tag: string;
  terminal: boolean;
  /** The position in the process's output at which the events that follow begin. */
  offset: number;
  /** These two are how a reader that joined it found it. An older guest says neither. */
  ended: boolean;
  stdinClosed: boolean;
}

export interface Exited {
  is: "exited";
  /** -1 after a signal. */
  code: number;
  signal: number | undefined;
  cause: ExitCause | undefined;
}

export type CommandEvent =
  Started | { is: "stdout" | "stderr"; data: Uint8Array } | { is: "gap"; bytes: number } | Exited;

export interface CollectedOutput {
  stdout: Buffer;
  stderr: Buffer;
  exit: Exited;
}

/** Commands, terminals and background processes in one guest. */
export class GuestCommands {
  #areSpared = false;

  constructor(private readonly channel: GuestChannel) {}

  /** From now on, readers leave because we do, and take no command with them but those that are "always" owned. */
  spare(): void {
    this.#areSpared = true;
  }

  /** Yields the start, the output and the exit. A reader that leaves early takes the command with it, if `owned`. */
  async *run(command: Command, owned: boolean | "always", signal?: AbortSignal): AsyncGenerator<CommandEvent, void> {
    const leave = (stream: ChannelStream): void => {
      if (owned === "always" || (owned && !this.#areSpared)) stream.send("core.exec.signal", { signal: SIGKILL });
    };
    const stream = this.channel.request("core.exec.request", execRequest(command, true), signal, leave);
    try {
      yield* events(stream);
    } finally {
      leave(stream);
      stream.close();
    }
  }

  /** Runs a command to its end with `input` as all its standard input. */
  async collect(command: Command, input: Uint8Array, signal?: AbortSignal): Promise<CollectedOutput> {
    // The guest keeps the time, but cannot be trusted to.
    const ms = command.timeoutMs ? Math.min(command.timeoutMs + REPLY_TIMEOUT_MS, LONGEST_TIMER_MS) : undefined;
    if (ms === undefined) return this.#collect(command, input, signal);
    const deadline = {
      ms,
      waitingFor: "the sandbox to end the command",
      code: "sandbox_unresponsive",
      signal,
    } as const;
    return abortingAt(deadline, (bounded) => this.#collect(command, input, bounded));
  }

  async #collect(command: Command, input: Uint8Array, signal?: AbortSignal): Promise<CollectedOutput> {
    const output = { stdout: new Gatherer(), stderr: new Gatherer() };
    for await (const event of this.run({ ...command, stdin: input.length > 0 }, true, signal)) {
      if (event.is === "started" && input.length > 0) {
        // A failure to write shows in how the command or the channel ends.
        this.write({ pid: event.pid }, [input], true, signal).catch(() => {});
      } else if (event.is === "stdout" || event.is === "stderr") {
        const total = output.stdout.length + output.stderr.length + event.data.length;
        requireUnarySize(total, "the command's output", "ExecStream (sandbox.spawn in the SDK)");
        await reserveForReply(event.data.length, signal);
        output[event.is].add(event.data);
      } else if (event.is === "exited")
        return { stdout: output.stdout.bytes, stderr: output.stderr.bytes, exit: event };
    }
    throw brokenProtocol("a command ended without an exit");
  }

  /** Starts a command that nobody reads. Its recent output is kept for `attach`. */
  async start(command: Command, signal?: AbortSignal): Promise<Started> {
    const stream = this.channel.request("core.exec.request", execRequest(command, false), signal);
    return awaitStart(stream).finally(() => stream.close());
  }

  /** Replays the output from `offset`, as far as it is kept, and then follows it unless told not to. */
  async *attach(
    selector: ProcessSelector,
    { offset = 0, follow = true, unread = false }: { offset?: number; follow?: boolean; unread?: boolean },
    signal?: AbortSignal,
  ): AsyncGenerator<CommandEvent, void> {
    if (unread) this.channel.require("unread", "know what has been read");
    const end = follow ? Number.POSITIVE_INFINITY : (await this.#control(selector, signal, async () => {})).offset;
    const stream = this.channel.request("hostler.process.attach", { ...selector, offset, unread }, signal);
    try {
      let position = 0;
      for await (const event of events(stream)) {
        yield event;
        if (event.is === "started") position = event.offset;
        else if (event.is === "gap") position += event.bytes;
        else if (event.is !== "exited") position += event.data.length;
        if (position >= end) return;
      }
    } finally {
      stream.close();
    }
  }

  /** Follows a process without ever holding it up. With no `offset`, only its start and its exit. */
  async *overhear(
    selector: ProcessSelector,
    offset: number | undefined,
    signal: AbortSignal,
  ): AsyncGenerator<CommandEvent, void> {
    const request = { ...selector, output: offset !== undefined, offset, paces: false };
    const stream = this.channel.request("hostler.process.attach", request, signal);
    try {
      yield* events(stream);
    } finally {
      stream.close();
    }
  }

  /** Signals every process but the guest agent, and says whether there was any. Signal 0 only asks. */
  async signalAll(number: number, signal?: AbortSignal): Promise<boolean> {
    return (await call(this.channel, "hostler.process.signal_all", { signal: number }, signal)).found ?? false;
  }

  /** Resolves when the process has been given all of `input`, or has stopped reading. */
  async write(selector: ProcessSelector, input: ByteSource, close: boolean, signal?: AbortSignal): Promise<Started> {
    return this.#control(selector, signal, async (stream) => {
      // Anything that the guest says now, be it an exit or a write error, means that the rest is not wanted.
      const ended = stream.next().then(() => stream.close());
      ended.catch(() => {});
      for await (const data of input) {
        if (data.length > 0 && !(await stream.sendData("core.exec.stdin", data))) return ended;
      }
      if (close && !(await stream.sendData("core.exec.stdin", NO_BYTES))) return ended;
      return Promise.race([ended, stream.drained()]);
    });
  }

  async resize(selector: ProcessSelector, size: { rows: number; cols: number }, signal?: AbortSignal): Promise<void> {
    await this.#control(selector, signal, async (stream) => stream.send("core.exec.resize", terminalSize(size)));
  }

  /** Signals the process group. SIGKILL also reaches descendants that left it. */
  async signal(selector: ProcessSelector, number: number, signal?: AbortSignal): Promise<Started> {
    return this.#control(selector, signal, async (stream) => stream.send("core.exec.signal", { signal: number }));
  }

  /** Includes the last few that ended with their output uncollected. */
  async list(signal?: AbortSignal, env = false): Promise<ListedProcess[]> {
    return (await call(this.channel, "hostler.process.list", { env }, signal)).processes ?? [];
  }

  async #control(
    selector: ProcessSelector,
    signal: AbortSignal | undefined,
    act: (stream: ChannelStream) => Promise<void>,
  ): Promise<Started> {
    const request = { ...selector, output: false, offset: Number.MAX_SAFE_INTEGER };
    const stream = this.channel.request("hostler.process.attach", request, signal);
    try {
      const started = await awaitStart(stream);
      await act(stream);
      return started;
    } finally {
      stream.close();
    }
  }
}

/** Makes one of the requests that end in `hostler.reply`. */
export async function call<
  T extends `hostler.${"process.list" | "process.signal_all" | "configure" | "flush" | "refresh" | "lifecycle"}`,
>(
  channel: GuestChannel,
  type: T,
  payload: Draft<T>,
  signal?: AbortSignal,
  ms = REPLY_TIMEOUT_MS,
): Promise<Payload<"hostler.reply">> {
  const stream = channel.request(type, payload, signal);
  const reply = await stream.reply(ms).finally(() => stream.close());
  if (reply.type !== "hostler.reply") throw brokenProtocol(`${reply.type} in reply to ${type}`);
  if (reply.payload.error) throw new HostlerError("invalid_request", reply.payload.error);
  return reply.payload;
}

export function assignments(env: Record<string, string>): string[] {
  return Object.entries(env).map(([name, value]) => {
    if (/^[^=\0]+$/.test(name) && !value.includes("\0")) return `${name}=${value}`;
    const rule = 'a name may not be empty or hold "=", and neither part may hold a NUL byte';
    throw new HostlerError("invalid_request", `bad environment variable ${JSON.stringify(name)}: ${rule}`);
  });
}

function terminalSize({ rows, cols }: { rows: number; cols: number }): { rows: number; cols: number } {
  if (Math.max(rows, cols) <= 0xffff) return { rows: rows || 24, cols: cols || 80 };
  throw new HostlerError("invalid_request", `a terminal has at most 65535 rows and columns, not ${rows} by ${cols}`);
}

function execRequest(command: Command, output: boolean): Draft<"core.exec.request"> {
  const { cmd, args, env = {}, cwd, user, terminal, stdin = false, tag, timeoutMs, rlimits } = command;
  if (cmd === "") throw new HostlerError("invalid_request", "the command is empty; name a program to run");
  return {
    cmd,
    args,
    env: assignments(env),
    cwd: cwd || undefined,
    user: user || undefined,
    ...(terminal && { tty: true, ...terminalSize(terminal) }),
    stdin,
    output,
    rlimits,
    tag: tag || `${terminal ? "pty" : "proc"}-${randomUUID().slice(0, 8)}`,
    timeout_ms: timeoutMs || undefined,
  };
}

async function* events(stream: ChannelStream): AsyncGenerator<CommandEvent, void> {
  yield await awaitStart(stream);
  for (;;) {
    const { type, payload }: Message = await stream.next();
    if (type === "core.exec.stdout") yield { is: "stdout", data: payload.data };
    else if (type === "core.exec.stderr") yield { is: "stderr", data: payload.data };
    else if (type === "hostler.process.gap") yield { is: "gap", bytes: payload.bytes };
    else if (type === "core.exec.exited") {
      yield {
        is: "exited",
        code: payload.code,
        signal: payload.signal ?? undefined,
        cause: payload.cause ?? undefined,
      };
      return;
    }
  }
}

async function awaitStart(stream: ChannelStream): Promise<Started> {
  const { type, payload }: Message = await stream.reply();
  if (type === "core.exec.failed")
    throw new HostlerError(failureCode(payload), payload.message, payload.stage === "user" ? UNKNOWN_USER : {});
  if (type !== "core.exec.started") throw brokenProtocol(`${type} before a command had started`);
  const { pid, tag, tty, offset, ended, stdin_closed } = payload;
  return {
    is: "started",
    pid,
    tag: tag ?? "",
    terminal: tty ?? false,
    offset: offset ?? 0,
    ended: ended ?? false,
    stdinClosed: stdin_closed ?? false,
  };
}

function failureCode({ kind, stage }: Payload<"core.exec.failed">): ErrorCode {
  if (stage === "attach") return "not_found";
  if (stage === "tag") return "conflict";
  if (stage === "cwd" || stage === "user" || stage === "rlimits" || kind === "bad_args") return "invalid_request";
  if (kind === "not_found" || kind === "bad_cwd") return "command_not_found";
  if (kind === "permission_denied" || kind === "not_executable") return "command_not_executable";
  return kind === "resource_limit" || kind === "out_of_memory" ? "limit_exceeded" : "internal_error";
}
