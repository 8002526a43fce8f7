import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { HostlerError } from "../../src/wire/errors.js";
import type { Exit, ProcessEvent } from "../../src/wire/gen/hostler/v1/process_pb.js";
import { MiB } from "../../src/wire/limits.js";
import { bestShell } from "../../src/wire/shell.js";
import type { Api } from "../api/api.js";
import { randomHex } from "../random.js";
import { useApi } from "../session.js";
import { complain } from "../ui/toasts.js";
import { type Feed, Screen } from "./screen.js";

const MOST_UNSENT_BYTES = 4 * MiB;
const CALL_MS = 30_000;

/** The shell starts when it is first `shown`, and lasts for as long as the workload's page is open. */
export function Shell({ host, id, shown }: { host: string; id: string; shown: boolean }): VNode {
  const api = useApi(host);
  const [begun, setBegun] = useState(shown);
  if (shown && !begun) setBegun(true);
  return (
    <div hidden={!shown}>
      {begun && <Screen label="Terminal" interactive again="New shell" run={(feed) => runShell(api, id, feed)} />}
    </div>
  );
}

export function describeExit({ code, signal, cause }: Exit): string {
  const how = signal ? `Ended by signal ${signal}` : `Exited with code ${code}`;
  return cause ? `${how} (${cause.replaceAll("_", " ")})` : how;
}

/** Draws a process's events, and keeps its place in the output so that a later stream can go on from there. */
export class Playback {
  offset = 0n;
  exit: Exit | undefined;

  constructor(private readonly feed: Feed) {}

  async play(events: AsyncIterable<ProcessEvent>, connected: () => void): Promise<void> {
    for await (const { event } of events) {
      if (event.case === "started") {
        this.offset = event.value.offset;
        connected();
      } else if (event.case === "stdout" || event.case === "stderr") {
        this.offset += BigInt(event.value.length);
        await this.feed.write(event.value);
      } else if (event.case === "gap") this.offset += event.value;
      else if (event.case === "exit") this.exit = event.value;
    }
  }
}

async function runShell({ processes, parting }: Api, sandbox: string, feed: Feed): Promise<string> {
  const { terminal, signal } = feed;
  const tag = `console-${randomHex(4)}`;
  const process = { sandbox, selector: { case: "tag", value: tag } } as const;
  const size = (): { rows: number; cols: number } => ({ rows: terminal.rows, cols: terminal.cols });
  const bounded = (): AbortSignal => AbortSignal.any([signal, AbortSignal.timeout(CALL_MS)]);
  const playback = new Playback(feed);

  // Apart from any stream, the shell outlives a lost connection and a restart of the agent.
  const [cmd, ...args] = bestShell();
  const command = { cmd, args, env: { TERM: "xterm-256color" }, terminal: size(), stdin: true, tag };
  const started = processes.start({ sandbox, command });
  const hangUp = (): void => void (playback.exit || parting.signal({ process, signal: "SIGHUP" }).catch(() => {}));
  const type = inOrder(async (data) => {
    await started;
    await processes.writeStdin({ process, data }, bounded());
  });
  const resize = (): void => void processes.resize({ process, size: size() }, bounded()).catch(() => {});
  const listeners = [
    terminal.onData((text) => type(new TextEncoder().encode(text))),
    terminal.onBinary((text) => type(Uint8Array.from(text, (each) => each.charCodeAt(0)))),
    terminal.onResize(resize),
  ];
  addEventListener("pagehide", hangUp, { signal });
  terminal.focus();
  try {
    await started;
    await feed.follow((turn, connected) =>
      playback.play(processes.attach({ process, offset: playback.offset }, turn), () => {
        connected();
        resize();
      }),
    );
  } finally {
    for (const listener of listeners) listener.dispose();
    hangUp();
  }
  return playback.exit ? describeExit(playback.exit) : "";
}

/** Requests may overtake each other, so one is under way at a time, and the next takes all that was typed meanwhile. */
function inOrder(send: (data: Uint8Array) => Promise<void>): (data: Uint8Array) => void {
  let [waiting, isSending] = [new Uint8Array(), false];
  const drain = async (): Promise<void> => {
    isSending = true;
    while (waiting.length > 0) {
      const data = waiting;
      waiting = new Uint8Array();
      await send(data).catch((error: unknown) => {
        // Half a command is worse than none.
        waiting = new Uint8Array();
        if (error instanceof HostlerError && error.retryable) complain(`what you typed was lost: ${error.message}`);
      });
    }
    isSending = false;
  };
  return (data) => {
    if (waiting.length + data.length > MOST_UNSENT_BYTES) return complain("that is too much to paste; upload a file");
    const joined = new Uint8Array(waiting.length + data.length);
    joined.set(waiting);
    joined.set(data, waiting.length);
    waiting = joined;
    if (!isSending) void drain();
  };
}
