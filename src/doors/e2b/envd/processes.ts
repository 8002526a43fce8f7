// E2B's `process.Process`: commands and terminals.
import * as z from "zod/mini";
import { asBuffer } from "../../../wire/bytes.js";
import { type ExitCause, exitCauseText, signalName } from "../../../wire/commands.js";
import { HostlerError, hasCode, invalid } from "../../../wire/errors.js";
import { flag, list, maybe, text, u16, u32 } from "../../../wire/fields.js";
import type { Exit, ProcessEvent } from "../../../wire/gen/hostler/v1/process_pb.js";
import { texts } from "../texts.js";
import { type Inside, type Method, stream, unary } from "./connect.js";

const BASH = "/bin/bash";
const KEEPALIVE = { event: { keepalive: {} } };

const selector = z.object({ pid: maybe(u32), tag: maybe(text) }, "expected a pid or a tag");
const terminal = z.object({ size: maybe(z.object({ cols: z._default(u16, 0), rows: z._default(u16, 0) })) });
const base64 = z.pipe(
  text.check(z.refine((value) => !/[^\w+/=-]/.test(value), "expected base64")),
  z.transform((value) => Buffer.from(value, "base64")),
);
const selection = z.object({ process: selector });
const starting = z.object({
  process: z.object({ cmd: text, args: maybe(list(text)), envs: maybe(texts), cwd: maybe(text) }, "expected a command"),
  pty: maybe(terminal),
  tag: maybe(text),
  stdin: maybe(flag),
});
const input = z.object({
  process: selector,
  input: z.object({ stdin: maybe(base64), pty: maybe(base64) }, "expected input"),
});
const signalling = z.object({
  process: selector,
  signal: z.literal(["SIGNAL_SIGKILL", "SIGNAL_SIGTERM", 9, 15], "expected SIGNAL_SIGKILL or SIGNAL_SIGTERM"),
});

type Selector = z.output<typeof selector>;
type Reference = { sandbox: string; selector: { case: "pid"; value: number } | { case: "tag"; value: string } };

function reference({ sandbox }: Inside, { pid, tag }: Selector): Reference {
  return { sandbox, selector: pid == null ? { case: "tag", value: tag ?? "" } : { case: "pid", value: pid } };
}

function hasEnded({ pid, tag }: Selector): HostlerError {
  return new HostlerError("not_found", `the process ${pid ?? tag} has ended; commands.connect tells how`);
}

function endOf({ code, signal, cause }: Exit): object {
  const status = signal ? `signal: ${signal === 9 ? "killed" : signalName(signal)}` : `exit status ${code}`;
  const advice =
    cause === "timeout" ? "; timeoutMs is 60 s unless given, in the background too, and 0 turns it off" : "";
  const why = Object.hasOwn(exitCauseText, cause) ? ` (${exitCauseText[cause as ExitCause]}${advice})` : "";
  return { exitCode: code, exited: signal === 0, status, ...(code !== 0 && { error: status + why }) };
}

/** With `timesOut`, the command's timeout is the call's own, and ends it as such. */
async function* translate(events: AsyncIterable<ProcessEvent>, timesOut: boolean): AsyncGenerator<object, void> {
  let isTerminal = false;
  for await (const { event } of events) {
    if (event.case === "started") {
      isTerminal = event.value.terminal;
      yield { event: { start: { pid: event.value.pid } } };
    } else if (event.case === "stdout" || event.case === "stderr") {
      yield { event: { data: { [isTerminal ? "pty" : event.case]: asBuffer(event.value).toString("base64") } } };
    } else if (event.case === "exit") {
      if (timesOut && event.value.cause === "timeout") throw new HostlerError("timeout", exitCauseText.timeout);
      yield { event: { end: endOf(event.value) } };
    }
  }
}

async function* start(
  { process, pty, tag, stdin }: z.output<typeof starting>,
  inside: Inside,
): AsyncGenerator<object, void> {
  const { api, sandbox, user, signal, timeoutMs } = inside;
  const command = {
    ...{ args: process.args ?? [], env: process.envs ?? {}, cwd: process.cwd ?? "", user, tag: tag ?? "" },
    terminal: pty ? (pty.size ?? {}) : undefined,
    stdin: stdin ?? true,
    timeoutMs: BigInt(timeoutMs),
  };
  const run = (cmd: string): AsyncIterable<object> =>
    translate(api.processes.spawn({ sandbox, command: { ...command, cmd }, detachable: true }, { signal }), true);
  try {
    yield* run(process.cmd);
  } catch (error) {
    // The SDK asks for bash whatever the image has.
    if (process.cmd !== BASH || !hasCode(error, "command_not_found")) throw error;
    yield* run("/bin/sh");
  }
}

async function write(inside: Inside, process: Selector, data: Uint8Array | undefined): Promise<object> {
  async function* messages(): AsyncGenerator<{ process: Reference; data: Uint8Array | undefined; close: boolean }> {
    yield { process: reference(inside, process), data, close: data === undefined };
  }
  const { hadEnded, wasClosed } = await inside.api.processes.writeStdin(messages(), { signal: inside.signal });
  if (hadEnded) throw hasEnded(process);
  if (wasClosed && data) throw invalid("the command's standard input is closed; start it with stdin: true");
  return {};
}

export const processMethods: Record<string, Method> = {
  Start: stream(starting, KEEPALIVE, start),
  Connect: stream(selection, KEEPALIVE, ({ process }, inside) =>
    translate(
      inside.api.processes.attach({ process: reference(inside, process), unread: true }, { signal: inside.signal }),
      false,
    ),
  ),
  List: unary(z.object({}), async (_request, { api, sandbox, signal }) => {
    const { processes } = await api.processes.listProcesses({ sandbox, withEnv: true }, { signal });
    const running = processes.filter((process) => process.running);
    return {
      processes: running.map(({ pid, tag, cmd, args, env, cwd }) => ({
        pid,
        tag,
        config: { cmd, args, envs: env, cwd: cwd || undefined },
      })),
    };
  }),
  SendInput: unary(input, ({ process, input: { stdin, pty } }, inside) =>
    write(inside, process, stdin ?? pty ?? Buffer.alloc(0)),
  ),
  CloseStdin: unary(selection, ({ process }, inside) => write(inside, process, undefined)),
  SendSignal: unary(signalling, async ({ process, signal }, inside) => {
    const name = typeof signal === "number" ? signalName(signal) : signal.replace("SIGNAL_", "");
    const { hadEnded } = await inside.api.processes.signal(
      { process: reference(inside, process), signal: name },
      { signal: inside.signal },
    );
    if (hadEnded) throw hasEnded(process);
    return {};
  }),
  Update: unary(z.object({ process: selector, pty: maybe(terminal) }), async ({ process, pty }, inside) => {
    if (pty?.size)
      await inside.api.processes.resize(
        { process: reference(inside, process), size: pty.size },
        { signal: inside.signal },
      );
    return {};
  }),
};
