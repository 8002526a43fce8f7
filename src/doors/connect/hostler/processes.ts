import type { MessageInitShape } from "@bufbuild/protobuf";
import type {
  Command,
  CommandEvent,
  Exited,
  GuestCommands,
  ProcessSelector,
  Started,
} from "../../../channel/commands.js";
import { streamFromGuest, withGuest } from "../../../core/operations/use.js";
import { dataOf, opening } from "../../../http/streams.js";
import { requireUnarySize } from "../../../wire/bytes.js";
import { signalNumber, variablesIn } from "../../../wire/commands.js";
import { HostlerError } from "../../../wire/errors.js";
import type * as pb from "../../../wire/gen/hostler/v1/process_pb.js";
import type { Door, Granted, Handlers } from "../door.js";
import { selectorOf } from "../selector.js";

export function processHandlers({ core }: Door): Handlers<typeof pb.ProcessService> {
  const withCommands = <T>({ grant, signal }: Granted, work: (commands: GuestCommands) => Promise<T>): Promise<T> =>
    withGuest(core, grant, signal, ({ commands }) => work(commands));

  const control = <T>(
    process: pb.ProcessRef | undefined,
    call: Granted,
    act: (commands: GuestCommands, selector: ProcessSelector) => Promise<T>,
  ): Promise<T> => {
    const selector = selectorOf(process?.selector);
    return withCommands(call, (commands) => act(commands, selector));
  };

  async function* follow(
    { grant, signal }: Granted,
    events: (commands: GuestCommands) => AsyncIterable<CommandEvent>,
  ): AsyncGenerator<MessageInitShape<typeof pb.ProcessEventSchema>> {
    for await (const event of streamFromGuest(core, grant, signal, ({ commands }) => events(commands))) {
      if (event.is === "started") yield { event: { case: "started", value: started(event) } };
      else if (event.is === "exited") yield { event: { case: "exit", value: exit(event) } };
      else if (event.is === "gap") yield { event: { case: "gap", value: BigInt(event.bytes) } };
      else yield { event: { case: event.is, value: event.data } };
    }
  }

  return {
    exec: async ({ command, stdin }, call) => {
      requireUnarySize(stdin.length, "the command's input", "Spawn and WriteStdin");
      const result = await withCommands(call, (commands) => commands.collect(commandOf(command), stdin, call.signal));
      return { ...result, exit: exit(result.exit) };
    },
    spawn: ({ command, detachable }, call) =>
      follow(call, (commands) => commands.run(commandOf(command), !detachable, call.signal)),
    start: async ({ command }, call) =>
      started(await withCommands(call, (commands) => commands.start(commandOf(command), call.signal))),
    attach: ({ process, offset, replayOnly, unread }, call) => {
      const [selector, from] = [
        selectorOf(process?.selector),
        { offset: safeNumber(offset), follow: !replayOnly, unread },
      ];
      return follow(call, (commands) => commands.attach(selector, from, call.signal));
    },
    writeStdin: async (messages, call) => {
      const [first, rest] = await opening(messages);
      const { ended, stdinClosed } = await control(first.process, call, (commands, selector) =>
        commands.write(selector, dataOf(first, rest), first.close, call.signal),
      );
      return { hadEnded: ended, wasClosed: stdinClosed };
    },
    resize: ({ process, size }, call) =>
      control(process, call, (commands, selector) =>
        commands.resize(selector, size ?? { rows: 0, cols: 0 }, call.signal),
      ).then(() => ({})),
    signal: ({ process, signal: name }, call) =>
      control(process, call, (commands, selector) => commands.signal(selector, signalNumber(name), call.signal)).then(
        ({ ended }) => ({ hadEnded: ended }),
      ),
    listProcesses: async ({ withEnv }, call) => {
      const listed = await withCommands(call, (commands) => commands.list(call.signal, withEnv));
      return {
        processes: listed.map(({ tty, env, cwd, ...process }) => ({
          ...process,
          terminal: tty,
          cwd: cwd ?? "",
          env: variablesIn(env ?? []),
        })),
      };
    },
  };
}

function commandOf(command: pb.Command | undefined): Command {
  if (!command) throw new HostlerError("invalid_request", "the request has no command");
  const rlimits = command.rlimits.map(({ resource, soft, hard }) => ({ resource, soft, hard }));
  return { ...command, rlimits, timeoutMs: safeNumber(command.timeoutMs) };
}

function safeNumber(value: bigint): number {
  return Math.min(Number(value), Number.MAX_SAFE_INTEGER);
}

function started({ pid, tag, terminal, offset }: Started): MessageInitShape<typeof pb.StartedSchema> {
  return { pid, tag, terminal, offset: BigInt(offset) };
}

function exit({ code, signal, cause }: Exited): MessageInitShape<typeof pb.ExitSchema> {
  return { code, signal, cause };
}
