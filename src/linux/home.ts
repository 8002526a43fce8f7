import { realpathSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";
import { HostlerError, unless } from "../wire/errors.js";
import { RecordFile } from "./durable.js";

export const SYSTEM_HOME = "/var/lib/hostler";
export const SERVICE_UNIT = "hostler.service";
export const SERVICE_RECORD = { path: "/etc/hostler-service.json", format: 1 };

/** What `hostler service install` set up. */
export interface InstalledService {
  user: string;
  /** Without links. */
  home: string;
}

export function installedService(): InstalledService | undefined {
  return new RecordFile<InstalledService>(SERVICE_RECORD.path, SERVICE_RECORD.format).read();
}

/** The folder that holds all of one agent's state. */
export function defaultHome(env: NodeJS.ProcessEnv = process.env): string {
  if (env.HOSTLER_HOME) return resolve(env.HOSTLER_HOME);
  if (process.getuid?.() === 0) return installedService()?.home ?? SYSTEM_HOME;
  const state =
    env.XDG_STATE_HOME && isAbsolute(env.XDG_STATE_HOME) ? env.XDG_STATE_HOME : join(homedir(), ".local/state");
  return join(state, "hostler");
}

export function isServiceHome(home: string): boolean {
  const service = installedService();
  return service !== undefined && service.home === (unless(["ENOENT"], () => realpathSync(home)) ?? home);
}

/** The uid whose agent has run in this home, if one has. The files of its workloads have that user's id mapping. */
export function homeUsedBy(home: string): number | undefined {
  return unless(["ENOENT", "ENOTDIR", "EACCES"], () => statSync(join(home, "state.db")).uid);
}

/** A root agent in another user's home would leave files there that this user's agent could never use or remove. */
export function refuseOthersHome(home: string): void {
  if (process.getuid?.() !== 0) return;
  const isService = isServiceHome(home);
  const owner = isService ? installedService()?.user : `uid ${homeUsedBy(home) ?? 0}`;
  if (owner === "root" || owner === "uid 0") return;
  const advice = isService
    ? `run "systemctl start ${SERVICE_UNIT}"`
    : 'start it as that user, or run "hostler service install"';
  throw new HostlerError("conflict", `${home} belongs to the agent of ${owner}, not root; ${advice}`);
}

export function agentSocket(home: string): string {
  return join(home, "agent.sock");
}

/** A hub keeps all that it has here, and its socket has the name of an agent's. */
export function hubFolder(home: string): string {
  return join(home, "hub");
}

/** Where an agent that was started on demand writes its log. */
export function agentLog(home: string): string {
  return join(home, "agent.log");
}
