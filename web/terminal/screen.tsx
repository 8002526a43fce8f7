import type { Terminal } from "@xterm/xterm";
import type { ComponentChildren, VNode } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { explain } from "../format.js";
import { Button } from "../ui/controls.js";
import { Status } from "../ui/states.js";
import { follow } from "./follow.js";

export interface Feed {
  terminal: Terminal;
  signal: AbortSignal;
  /** Resolves once it has been drawn, so that a flood waits at its source. */
  write(data: Uint8Array | string): Promise<void>;
  /** See `follow`. `read` calls `connected` when its stream has begun. */
  follow(read: (signal: AbortSignal, connected: () => void) => Promise<void>): Promise<void>;
}

interface Props {
  label: string;
  interactive?: boolean;
  /** The title of the button that begins anew. */
  again: string;
  /** Resolves with how it ended. */
  run(feed: Feed): Promise<string>;
  tools?: ComponentChildren;
  children?: ComponentChildren;
}

export function Screen({ label, interactive = false, again, run, tools, children }: Props): VNode {
  const parent = useRef<HTMLDivElement>(null);
  const [attempt, setAttempt] = useState(0);
  const [{ is, detail }, setState] = useState({ is: "connecting", detail: "" });
  useEffect(() => {
    const controller = new AbortController();
    const { signal } = controller;
    const show = (is: string, detail = ""): void => void (signal.aborted || setState({ is, detail }));
    const start = async (): Promise<string> => {
      const { openTerminal } = await import("./xterm.js");
      if (!parent.current || signal.aborted) return "";
      const terminal = openTerminal(parent.current, interactive, signal);
      return run({
        ...{ terminal, signal },
        write: (data) => new Promise((resolve) => terminal.write(data, resolve)),
        follow: (read) =>
          follow(
            (turn) => read(turn, () => show("connected")),
            (error) => show("reconnecting", explain(error)),
            signal,
          ),
      });
    };
    show("connecting");
    start().then(
      (how) => show("ended", how),
      (error: unknown) => show("failed", explain(error)),
    );
    return () => controller.abort();
  }, [attempt]);

  return (
    <section class="screen" aria-label={label}>
      <header>
        <Status is={is} tone={is === "reconnecting" ? "warn" : undefined} />
        <span class="grow hint" role="status">
          {detail || (interactive && is === "connected" && "Shift+Tab leaves the terminal")}
        </span>
        {tools}
        {(is === "ended" || is === "failed") && (
          <Button icon="restart" onClick={() => setAttempt(attempt + 1)}>
            {again}
          </Button>
        )}
      </header>
      <div class="glass">
        <div ref={parent} />
      </div>
      {children}
    </section>
  );
}
