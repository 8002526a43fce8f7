// An instance as its owner declared it, with its preset applied and every default filled in.
import type { Cadence, Retention } from "../../storage/targets/target.js";
import type { Port } from "../../wire/network.js";
import type { Limits } from "../driver.js";
import type { MountRequest } from "../spec.js";

/** A program of the host. */
export interface ProcessLaunch {
  driver: "process";
  /** Absolute, or a bare name to look for in `workdir` and then on PATH. */
  executable: string;
  args: string[];
  /** Its owner is the default user. */
  root: string;
  /** The absolute folder that it starts in. */
  workdir: string;
  terminal: boolean;
  /** Those that are absent do not apply. */
  limits: Partial<Omit<Limits, "diskMb">>;
}

export interface ComposeLaunch {
  driver: "compose";
  /** The compose program and its first arguments. Empty for `docker compose`, or else `docker-compose`. */
  command: string[];
  /** The absolute folder that compose runs in. */
  workdir: string;
  /** Absolute. Empty leaves the choice to compose, as does an empty project. */
  file: string;
  project: string;
  /** Empty for all of them. */
  service: string;
}

/** The main command of a container or VM. */
export interface GuestLaunch {
  driver: "container" | "vm";
  image: string;
  /** Empty for the image's entrypoint. With no `args` either, that has the image's own arguments. */
  executable: string;
  args: string[];
  workdir: string;
  terminal: boolean;
  limits: Partial<Limits>;
  mounts: MountRequest[];
  network: string;
  /** JSON that it finds among its secrets. Added for each start, and no part of what is declared. */
  bootstrap?: string | undefined;
}

/** A container that Proxmox VE runs. */
export interface ProxmoxLaunch {
  driver: "proxmox";
  /** The guest to adopt. Without it, one is made from `image`. */
  vmid: number | undefined;
  /** An archive's volid. Empty for the host's golden one. */
  image: string;
  limits: Partial<Omit<Limits, "processes">>;
  /** Each is named by where it is mounted. */
  volumes: Holding[];
}

/** All that a running server was started with. A change to any of it takes a restart. */
export type Launch = (ProcessLaunch | ComposeLaunch | GuestLaunch | ProxmoxLaunch) & {
  /** Empty for the agent's own user, or the image's. */
  user: string;
  env: Record<string, string>;
  ports: Port[];
  /** Set for a restore test on the host, which must reach neither the network nor any live data. */
  sealed?: Sealed | undefined;
};

export interface Sealed {
  /** What it is to find in place of each live folder. The live one may not exist. The rest of the launch names live paths. */
  copies: { live: string; copy: string }[];
  /** The same for the runner's own folders, by name. */
  own: Record<string, string>;
  /** Empty, and removed afterwards. */
  scratch: string;
}

/** The games whose RCON differs from Valve's in a way that a client must know. */
export type RconDialect = "valve" | "conan" | "soulmask" | "minecraft" | "palworld" | "ark" | "factorio" | "rust";

export interface RconSettings {
  kind: "source" | "webrcon";
  dialect: RconDialect;
  /** On 127.0.0.1. */
  port: number;
  password: string;
}

/** Of these, the first that can be done is: RCON, the console, the signal. */
export interface StopSettings {
  rcon: string[];
  console: string[];
  signal: string;
  /** After this, everything of it is killed. */
  budgetMs: number;
}

/** It is ready when any of these holds. With none, it is ready once it has started. */
export interface ReadySettings {
  /** Text that a line of the console holds. */
  lines: string[];
  /** The same text may come in this file instead. Absolute. */
  logFile?: string | undefined;
  /** It listens there. */
  port?: { number: number; protocol: "tcp" | "udp" } | undefined;
  /** It answers A2S_INFO there. */
  queryPort?: number | undefined;
}

export interface RestartSettings {
  when: "on-failure" | "always" | "never";
  /** The first wait. It doubles with each crash in a row. */
  delayMs: number;
  /** After this many restarts in a row, it is left crashed. */
  limit: number;
}

export interface SteamSettings {
  appId: number;
  branch?: string | undefined;
  branchPassword?: string | undefined;
  platform?: "linux" | "windows" | undefined;
  validate: boolean;
}

export interface ScheduleEntry {
  when: Cadence;
  action: { is: "restart" } | { is: "console" | "rcon"; command: string };
}

/** A place where it keeps data. */
export interface Holding {
  /** What it is to the instance, and so the same under another id or on another host: `root`, or where it is mounted. */
  name: string;
  /** An absolute host path, or a volume's name. */
  source: string;
  /** The storage target that a volume lies on. Empty for the agent's home. */
  storage: string;
  sizeMb?: number | undefined;
  /** Set for bulk data, which is in none of the instance's backups: the target of its own, or `none`. */
  bulk?: string | undefined;
}

/** Commands for a running server. Of `rcon` and `console`, the first that it can take is used. */
export interface Hook {
  rcon: string[];
  console: string[];
  /** Arguments of a command that runs beside it. */
  exec: string[];
  /** Text that its console must then show. */
  waitFor: string;
}

/** What makes its files consistent for a backup, and what ends that. */
export interface Hooks {
  before: Hook;
  after: Hook;
}

export interface BackupPolicy {
  /** Empty for the default target. */
  storage: string;
  /** Where these are absent, the target's own policy stands. */
  when: Cadence | undefined;
  keep: Retention | undefined;
  exclude: string[];
  /** Whether the server is stopped for the backup, in place of the hooks. */
  cold: boolean;
  /** Absent for the game's own. */
  hooks: Hooks | undefined;
  /** 0 for never. */
  testEveryMs: number;
}

export interface InstanceSpec {
  id: string;
  /** A preset's name, or any other word, or empty. */
  game: string;
  label: string;
  /** The host folder with its files. Absolute; empty for a container or VM that has none. */
  root: string;
  /** Absent for one that is only reported on. */
  launch: Launch | undefined;
  /** What it is kept at. Without it, the last command stands. */
  state: "running" | "stopped" | undefined;
  stop: StopSettings;
  ready: ReadySettings;
  restart: RestartSettings;
  rcon: RconSettings | undefined;
  /** Where A2S says how many players it has. */
  queryPort: number | undefined;
  steam: SteamSettings | undefined;
  schedule: ScheduleEntry[];
  /** 0 for never. */
  sleepAfterSec: number;
  holdings: Holding[];
  backups: BackupPolicy[];
  /** From its preset. */
  saving: Hooks | undefined;
  /** It is healthy once it is ready, has stayed up, and `exec`, if there is one, has succeeded. */
  health: { exec: string[]; timeoutMs: number };
  /** The backup, or the instance whose newest one, it starts its life as a copy of. */
  golden: string;
  guestApi: boolean;
  bootstrap: Record<string, unknown>;
}

export function isGuest(launch: Launch | undefined): launch is GuestLaunch & Launch {
  return launch?.driver === "container" || launch?.driver === "vm";
}

export function imageOf({ launch }: InstanceSpec): string | undefined {
  return isGuest(launch) ? launch.image : undefined;
}

/** Whether another manager runs it. That has storage of its own, and lets people start it without us. */
export function isDelegated(launch: Launch | undefined): launch is ProxmoxLaunch & Launch {
  return launch?.driver === "proxmox";
}

/** Stored values have been through JSON, which drops what is undefined. */
export function isSame(a: unknown, b: unknown): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}
