import type { MessageInitShape } from "@bufbuild/protobuf";
import type { CommandEvent, Exited, ProcessSelector } from "../../../channel/commands.js";
import type { Grant } from "../../../core/authority/authority.js";
import { streamFromGuest, withGuest } from "../../../core/operations/use.js";
import { NO_BYTES } from "../../../wire/bytes.js";
import { exitCauseText, signalNumber } from "../../../wire/commands.js";
import { abortingAt } from "../../../wire/deadline.js";
import { HostlerError, hasCode } from "../../../wire/errors.js";
import type { ExecStreamResponseSchema, PtyAttachResponseSchema } from "../../../wire/gen/hostagent/v1/hostagent_pb.js";
import type { Door } from "../door.js";
import { selectorOf } from "../selector.js";
import type { Handlers } from "./handlers.js";

const DEFAULT_EXEC_TIMEOUT_SEC = 30;
const INPUT_TIMEOUT_MS = 30_000;

type Names =
  | "exec"
  | "execStream"
  | `pty${"Attach" | "SendInput" | "Resize" | "Kill"}`
  | "startBackground"
  | "listProcesses"
  | `${"kill" | "connect"}Process`;
type StreamEvent = Pick<Extract<MessageInitShape<typeof ExecStreamResponseSchema>, { $typeName?: undefined }>, "event">;

export function commandHandlers({ core }: Door): Handlers<Names> {
  const byTag = (tag: string): ProcessSelector => selectorOf({ case: "tag", value: tag });
  const kill = (grant: Grant, selector: ProcessSelector, name: string, signal: AbortSignal): Promise<object> =>
    withGuest(core, grant, signal, ({ commands }) =>
      commands.signal(selector, signalNumber(name), signal).then(() => ({})),
    );

  return {
    exec: async ({ cmd, args, timeoutSec }, { grant, signal }) => {
      const seconds = timeoutSec > 0 ? timeoutSec : DEFAULT_EXEC_TIMEOUT_SEC;
      try {
        const { stdout, stderr, exit } = await withGuest(core, grant, signal, ({ commands }) =>
          commands.collect({ cmd, args, timeoutMs: seconds * 1000 }, NO_BYTES, signal),
        );
        if (exit.cause === "timeout") {
          throw new HostlerError(
            "timeout",
            `the command was killed after ${seconds} s; raise timeout_sec, or use ExecStream`,
          );
        }
        // The response has no other place for the cause.
        const explained = exit.cause ? Buffer.concat([stderr, note(exitCauseText[exit.cause])]) : stderr;
        return { stdout, stderr: explained, exitCode: exit.code };
      } catch (error) {
        const { exitCode, error: message } = neverStarted(error);
        return { stderr: note(message), exitCode };
      }
    },
    execStream: async function* ({ cmd, args, timeoutSec }, { grant, signal }) {
      const command = { cmd, args, timeoutMs: Math.max(0, timeoutSec) * 1000 };
      try {
        yield* streamEvents(
          streamFromGuest(core, grant, signal, ({ commands }) => commands.run(command, true, signal)),
        );
      } catch (error) {
        yield { event: { case: "end", value: neverStarted(error) } };
      }
    },

    ptyAttach: ({ tag, cmd, args, cols, rows, envs, cwd, user }, { grant, signal }) =>
      terminalEvents(
        streamFromGuest(core, grant, signal, ({ commands }) =>
          cmd
            ? commands.run({ cmd, args, tag, terminal: { rows, cols }, env: envs, cwd, user }, false, signal)
            : commands.attach(byTag(tag), {}, signal),
        ),
        cmd !== "",
      ),
    ptySendInput: ({ tag, data }, { grant, signal }) =>
      withGuest(core, grant, signal, async ({ commands }) => {
        await abortingAt({ ms: INPUT_TIMEOUT_MS, waitingFor: "the terminal to take its input", signal }, (bounded) =>
          commands.write(byTag(tag), [data], false, bounded),
        );
        return {};
      }),
    ptyResize: ({ tag, cols, rows }, { grant, signal }) =>
      withGuest(core, grant, signal, ({ commands }) =>
        commands.resize(byTag(tag), { rows, cols }, signal).then(() => ({})),
      ),
    ptyKill: ({ tag }, { grant, signal }) => kill(grant, byTag(tag), "SIGKILL", signal),

    startBackground: ({ cmd, args, tag, envs, cwd }, { grant, signal }) =>
      withGuest(core, grant, signal, ({ commands }) => commands.start({ cmd, args, tag, env: envs, cwd }, signal)),
    listProcesses: (_request, { grant, signal }) =>
      withGuest(core, grant, signal, async ({ commands }) => ({
        processes: (await commands.list(signal))
          .filter(({ running }) => running)
          .map(({ pid, tag, cmd, args }) => ({ pid, tag, cmd, args })),
      })),
    killProcess: ({ selector, signal: name }, { grant, signal }) => {
      if (["", "SIGKILL", "SIGTERM"].includes(name))
        return kill(grant, selectorOf(selector), name || "SIGKILL", signal);
      throw new HostlerError("invalid_request", `the signal must be SIGTERM or SIGKILL, not ${JSON.stringify(name)}`);
    },
    connectProcess: ({ selector }, { grant, signal }) => {
      const process = selectorOf(selector);
      return streamEvents(streamFromGuest(core, grant, signal, ({ commands }) => commands.attach(process, {}, signal)));
    },
  };
}

function note(text: string): Buffer {
  return Buffer.from(`hostler: ${text}\n`);
}

/** To this contract, a program that cannot be run is an exit code, as it is to a shell. */
function neverStarted(error: unknown): { exitCode: number; error: string } {
  if (!hasCode(error, "command_not_found", "command_not_executable")) throw error;
  return { exitCode: error.code === "command_not_found" ? 127 : 126, error: error.message };
}

function ending({ code, cause }: Exited): { exitCode: number; error: string } {
  return { exitCode: code, error: cause ? exitCauseText[cause] : "" };
}

async function* streamEvents(events: AsyncIterable<CommandEvent>): AsyncGenerator<StreamEvent> {
  for await (const event of events) {
    if (event.is === "started") yield { event: { case: "start", value: { pid: event.pid } } };
    else if (event.is === "exited") yield { event: { case: "end", value: ending(event) } };
    else if (event.is === "gap") {
      const value = note(`${event.bytes} bytes of output were skipped, as this reader fell behind`);
      yield { event: { case: "data", value: { output: { case: "stderr", value } } } };
    } else yield { event: { case: "data", value: { output: { case: event.is, value: event.data } } } };
  }
}

/** Only a new terminal opens with `started`. */
async function* terminalEvents(
  events: AsyncIterable<CommandEvent>,
  isNew: boolean,
): AsyncGenerator<MessageInitShape<typeof PtyAttachResponseSchema>> {
  for await (const event of events) {
    if (event.is === "started" && isNew)
      yield { event: { case: "started", value: { pid: event.pid, tag: event.tag } } };
    else if (event.is === "exited") yield { event: { case: "exited", value: ending(event) } };
    else if (event.is === "stdout" || event.is === "stderr")
      yield { event: { case: "output", value: { data: event.data } } };
  }
}
