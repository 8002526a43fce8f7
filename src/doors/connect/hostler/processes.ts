import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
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
import { type Door, reach } from "../door.js";
import { selectorOf } from "../selector.js";

export function processHandlers(door: Door): ServiceImpl<typeof pb.ProcessService> {
  const { core } = door;
  const withCommands = <T>(
    sandbox: string,
    signal: AbortSignal,
    work: (commands: GuestCommands) => Promise<T>,
  ): Promise<T> => withGuest(core, reach(door, core.registry.idOf(sandbox)), signal, ({ commands }) => work(commands));

  const control = <T>(
    process: pb.ProcessRef | undefined,
    signal: AbortSignal,
    act: (commands: GuestCommands, selector: ProcessSelector) => Promise<T>,
  ): Promise<T> => {
    const selector = selectorOf(process?.selector);
    return withCommands(process?.sandbox ?? "", signal, (commands) => act(commands, selector));
  };

  async function* follow(
    id: string,
    signal: AbortSignal,
    events: (commands: GuestCommands) => AsyncIterable<CommandEvent>,
  ): AsyncGenerator<MessageInitShape<typeof pb.ProcessEventSchema>> {
    for await (const event of streamFromGuest(core, id, signal, ({ commands }) => events(commands))) {
      if (event.is === "started") yield { event: { case: "started", value: started(event) } };
      else if (event.is === "exited") yield { event: { case: "exit", value: exit(event) } };
      else if (event.is === "gap") yield { event: { case: "gap", value: BigInt(event.bytes) } };
      else yield { event: { case: event.is, value: event.data } };
    }
  }

  return {
    exec: async ({ sandbox, command, stdin }, { signal }) => {
      requireUnarySize(stdin.length, "the command's input", "Spawn and WriteStdin");
      const result = await withCommands(sandbox, signal, (commands) =>
        commands.collect(commandOf(command), stdin, signal),
      );
      return { ...result, exit: exit(result.exit) };
    },
    spawn: ({ sandbox, command, detachable }, { signal }) =>
      follow(reach(door, core.registry.idOf(sandbox)), signal, (commands) =>
        commands.run(commandOf(command), !detachable, signal),
      ),
    start: async ({ sandbox, command }, { signal }) =>
      started(await withCommands(sandbox, signal, (commands) => commands.start(commandOf(command), signal))),
    attach: ({ process, offset, replayOnly, unread }, { signal }) => {
      const [selector, from] = [
        selectorOf(process?.selector),
        { offset: safeNumber(offset), follow: !replayOnly, unread },
      ];
      // What has been printed is a log, which any caller may read.
      const id = core.registry.idOf(process?.sandbox ?? "");
      return follow(replayOnly ? id : reach(door, id), signal, (commands) => commands.attach(selector, from, signal));
    },
    writeStdin: async (messages, { signal }) => {
      const [first, rest] = await opening(messages);
      const { ended, stdinClosed } = await control(first.process, signal, (commands, selector) =>
        commands.write(selector, dataOf(first, rest), first.close, signal),
      );
      return { hadEnded: ended, wasClosed: stdinClosed };
    },
    resize: ({ process, size }, { signal }) =>
      control(process, signal, (commands, selector) =>
        commands.resize(selector, size ?? { rows: 0, cols: 0 }, signal),
      ).then(() => ({})),
    signal: ({ process, signal: name }, { signal }) =>
      control(process, signal, (commands, selector) => commands.signal(selector, signalNumber(name), signal)).then(
        ({ ended }) => ({ hadEnded: ended }),
      ),
    listProcesses: async ({ sandbox, withEnv }, { signal }) => {
      const listed = await withCommands(sandbox, signal, (commands) => commands.list(signal, withEnv));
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
