import { killSession } from "../../linux/processes.js";
import { LONGEST_TIMER_MS } from "../../wire/deadline.js";
import type { Children } from "../exec/children.js";

const MOST_SAID = 1000;

export interface Hook {
  /** Why it failed, or undefined if it did not. */
  outcome: Promise<string | undefined>;
  kill(): void;
}

/** Runs a line of an integration's manifest, as any command is run, except that nobody can list it. */
export function startHook(children: Children, line: string, env: string[], timeoutMs: number): Hook {
  const started = children.runUnlisted(["/bin/sh", "-c", line], env);
  if ("kind" in started) return { outcome: Promise.resolve(started.message), kill: () => {} };
  const { pid, stdio, exited } = started;
  let [said, late, running] = ["", false, true];
  stdio.listen({
    output: (type, data) => {
      if (type === "core.exec.stderr") said = (said + data.toString()).slice(-MOST_SAID);
    },
    closed: () => {},
  });
  stdio.setFlowing(true);
  const kill = (): void => (running ? killSession(pid) : undefined);
  const timer = setTimeout(
    () => {
      late = true;
      kill();
    },
    Math.min(timeoutMs, LONGEST_TIMER_MS),
  );
  const outcome = exited.then(({ code, signal }) => {
    running = false;
    clearTimeout(timer);
    stdio.childEnded();
    stdio.finish();
    if (code === 0) return undefined;
    if (late) return `timed out after ${Math.round(timeoutMs / 1000)} s`;
    return said.trim() || (signal ? `killed by signal ${signal}` : `exit code ${code}`);
  });
  return { outcome, kill };
}
