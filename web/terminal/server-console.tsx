import type { VNode } from "preact";
import { useRef, useState } from "preact/hooks";
import { useApi, useSession } from "../session.js";
import { Button, Segments } from "../ui/controls.js";
import { complain } from "../ui/toasts.js";
import { type Feed, Screen } from "./screen.js";

const HISTORY_LINES = 1000;
const MOST_RECALLED = 100;
const WAYS = ["Console", "RCON"] as const;

export function ServerConsole({ host, id: instance }: { host: string; id: string }): VNode {
  const [{ instances }, { may }] = [useApi(host), useSession()];
  const screen = useRef<Feed>(null);
  const [way, setWay] = useState<(typeof WAYS)[number]>("Console");

  const run = async (feed: Feed): Promise<string> => {
    screen.current = feed;
    await feed.follow(async (signal, connected) => {
      let isHistory = true;
      for await (const { lines } of instances.readConsole({ instance, history: HISTORY_LINES, follow: true }, signal)) {
        if (isHistory) {
          feed.terminal.reset();
          connected();
        }
        isHistory = false;
        await feed.write(lines.map((line) => `${line}\n`).join(""));
      }
    });
    return "The console has closed";
  };
  const send = async (command: string): Promise<void> => {
    void screen.current?.write(`\x1b[36m> ${command}\x1b[0m\n`);
    if (way === "Console") await instances.writeConsole({ instance, command });
    else await screen.current?.write(`${(await instances.rcon({ instance, command })).output.trimEnd()}\n`);
  };

  return (
    <Screen label="Server console" again="Reconnect" run={run}>
      {may("member") && (
        <Prompt send={send}>
          <Segments label="Send by" options={WAYS} value={way} onChange={setWay} />
        </Prompt>
      )}
    </Screen>
  );
}

/** The arrow keys bring earlier commands back. */
function Prompt({ send, children }: { send(command: string): Promise<void>; children: VNode }): VNode {
  const [text, setText] = useState("");
  const earlier = useRef({ commands: [] as string[], back: 0 }).current;
  const submit = (event: Event): void => {
    event.preventDefault();
    if (!text) return;
    Object.assign(earlier, { commands: [text, ...earlier.commands].slice(0, MOST_RECALLED), back: 0 });
    setText("");
    send(text).catch(complain);
  };
  const recall = (event: KeyboardEvent): void => {
    const step = { ArrowUp: 1, ArrowDown: -1 }[event.key];
    if (!step) return;
    event.preventDefault();
    earlier.back = Math.max(0, Math.min(earlier.commands.length, earlier.back + step));
    setText(earlier.commands[earlier.back - 1] ?? "");
  };
  return (
    <form class="prompt" onSubmit={submit}>
      <input
        aria-label="Command"
        placeholder="Type a command"
        value={text}
        autocapitalize="off"
        autocomplete="off"
        spellcheck={false}
        onInput={(event) => setText(event.currentTarget.value)}
        onKeyDown={recall}
      />
      {children}
      <Button type="submit">Send</Button>
    </form>
  );
}
