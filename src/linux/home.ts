import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";

/** The folder that holds all of one agent's state. */
export function defaultHome(env: NodeJS.ProcessEnv = process.env): string {
  if (env.HOSTLER_HOME) return resolve(env.HOSTLER_HOME);
  if (process.getuid?.() === 0) return "/var/lib/hostler";
  const state =
    env.XDG_STATE_HOME && isAbsolute(env.XDG_STATE_HOME) ? env.XDG_STATE_HOME : join(homedir(), ".local/state");
  return join(state, "hostler");
}

export function agentSocket(home: string): string {
  return join(home, "agent.sock");
}

/** Where an agent that was started on demand writes its log. */
export function agentLog(home: string): string {
  return join(home, "agent.log");
}
