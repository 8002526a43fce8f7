import type { ExitCause } from "../wire/commands.js";

export interface Abortable {
  signal?: AbortSignal | undefined;
}

export interface ConnectionOptions {
  /** The local agent's home. The default is `HOSTLER_HOME`, or the usual place for this user. */
  home?: string;
  /** Whether to start a local agent when none runs. True by default. */
  autoStart?: boolean;
  /** A hub, or an agent's TCP listener, instead. The default is `HOSTLER_URL`. */
  url?: string;
  /** The default is `HOSTLER_TOKEN`. */
  token?: string;
  /** At a hub: the one host to work with, by its id or name. The default is `HOSTLER_HOST`. */
  host?: string;
  /** PEM text for an https URL: the CA to trust, and a client certificate in place of a token. */
  tls?: { ca?: string; cert?: string; key?: string };
}

export interface Limits {
  cpus: number;
  memoryMb: number;
  diskMb: number;
  processes: number;
}

export interface Mount {
  /** An absolute path on the agent's machine, or the name of a volume. */
  source: string;
  target: string;
  readOnly?: boolean;
}

export interface Reporting extends Abortable {
  /** Told of slow steps, such as those of an image pull. */
  onProgress?: ((step: string) => void) | undefined;
}

/** When an idle sandbox is put to rest. It wakes when it is used. Zero, the default, turns a setting off. */
export interface SleepPolicy {
  sleepAfterSec: number;
  /** Frozen in memory, which is quicker to wake from. */
  warmAfterSec: number;
  /** How long it stays in a state at least. */
  minRunningSec: number;
  minWarmSec: number;
  /** Never put to rest, also when memory is short. */
  pinned: boolean;
}

/** The value itself, or a file on the agent's machine, which is read again at every wake. */
export type Secret = string | { file: string };

/** `allow` takes domains, wildcards such as `*.example.com`, addresses and CIDR ranges. */
export type Network = "public" | "none" | `allow=${string}` | { allow: readonly string[] };

export interface PublishedPort {
  /** The host's. */
  address: string;
  hostPort: number;
  guestPort: number;
  protocol: "tcp" | "udp";
}

/** What is left out stays as it is. */
export interface UpdateOptions extends Partial<SleepPolicy>, Abortable {
  /** Null removes one. */
  secrets?: Record<string, Secret | null>;
}

/** Limits default to 1 CPU, 512 MB of memory, 5120 MB of disk and 1024 processes. */
export interface CreateOptions extends Partial<Limits>, Partial<SleepPolicy>, Reporting {
  id?: string;
  name?: string;
  driver?: "container" | "vm";
  /** `minimal` (the default), `host`, or an OCI image, which is pulled on first use. */
  image?: string;
  /** The name of a snapshot to start from. */
  template?: string;
  user?: string;
  workdir?: string;
  env?: Record<string, string>;
  mounts?: Mount[];
  labels?: Record<string, string>;
  /** Pauses the sandbox after this long without a call. */
  idleTimeoutSec?: number;
  /** Destroys the sandbox once it has gone ten seconds without a call or a running process tagged `main`. */
  ephemeral?: boolean;
  /** With no image or template, uses `host` where the driver and the caller allow it. */
  preferHostImage?: boolean;
  /** `public` by default: the internet, but not the host, private ranges or other sandboxes. */
  network?: Network;
  /** Each is `[ADDRESS:][HOST_PORT:]PORT[/udp]`. The address is loopback unless given, and the host's port a free one. */
  ports?: readonly (string | number)[];
  /** Files in the sandbox's memory, at `/run/secrets/NAME`. */
  secrets?: Record<string, Secret>;
  /** Sandboxes of one tenant can see and wake each other. */
  tenant?: string;
  pool?: string;
}

/** A field is absent where it cannot be measured. */
export interface Sample {
  at: Date;
  /** Share of all the sandbox's CPUs, from 0 to 100. */
  cpuPercent?: number;
  memoryBytes?: number;
  diskBytes?: number;
}

export type MetricsRange = "5m" | "10m" | "1h" | "2h" | "6h" | "12h" | "24h";

export interface SandboxInfo {
  id: string;
  name: string;
  /** From a hub: the id of its host. */
  host: string;
  status: "pending" | "running" | "warm" | "asleep" | "paused" | "stopped" | "error";
  /** Why it stopped, or what it lost when it last resumed. */
  detail: string;
  driver: string;
  image: string;
  template: string;
  limits: Limits;
  mounts: Mount[];
  labels: Record<string, string>;
  metadata: Record<string, string>;
  /** Above all, limits that this host cannot enforce. */
  warnings: string[];
  createdAt: Date;
  lastActiveAt: Date;
  idleTimeoutSec: number;
  /** The image's own. */
  entrypoint: string[];
  cmd: string[];
  usage?: Sample;
  network: string;
  /** Its address, or empty where the host cannot reach it. */
  hostIp: string;
  ports: PublishedPort[];
  sleep: SleepPolicy;
  tenant: string;
  pool: string;
  /** Their names. */
  secrets: string[];
}

/** A string is run by `/bin/sh -c`. An array is a program and its arguments, which no shell sees. */
export type CommandLine = string | readonly string[];

/** Text is sent as UTF-8. */
export type Content = string | Uint8Array | Iterable<string | Uint8Array> | AsyncIterable<string | Uint8Array>;

export interface CommandOptions extends Abortable {
  env?: Record<string, string>;
  cwd?: string;
  /** A name or a uid, with an optional `:group`. */
  user?: string;
  /** Kills the command and all that it started. The result then has the cause `timeout`. */
  timeoutMs?: number;
  /** By the names of setrlimit(2), such as `nofile`. One number sets both the soft and the hard limit. */
  rlimits?: Record<string, number | { soft: number; hard: number }>;
}

export interface ExecOptions extends CommandOptions {
  stdin?: string | Uint8Array;
}

export interface SpawnOptions extends CommandOptions {
  /** Keeps standard input open for `write`. */
  stdin?: boolean;
  /** Runs it on a terminal, where all output is `stdout`. */
  terminal?: boolean | { rows: number; cols: number };
  /** A name to attach by. Generated if not given. */
  tag?: string;
  /** Lets it run on when this reader goes away. */
  detachable?: boolean;
}

export interface Exit {
  /** As a shell gives it: 128 + n after signal n. */
  exitCode: number;
  signal?: string;
  /** The limit that ended it, if one did. */
  cause?: ExitCause;
}

export interface ExecResult extends Exit {
  readonly stdout: string;
  readonly stderr: string;
  stdoutBytes: Uint8Array;
  stderrBytes: Uint8Array;
}

export interface Output {
  stream: "stdout" | "stderr";
  data: Uint8Array;
  /** Bytes lost just before these, because another reader was faster by more than the replay buffer. */
  skipped: number;
}

export interface ProcessInfo {
  pid: number;
  tag: string;
  cmd: string;
  args: string[];
  terminal: boolean;
  running: boolean;
}

export interface FileInfo {
  name: string;
  path: string;
  type: "file" | "directory" | "symlink" | "other";
  size: number;
  /** The permission bits. */
  mode: number;
  owner: string;
  group: string;
  modifiedAt: Date;
  linkTarget?: string;
}

export interface CopyProgress {
  files: number;
  bytes: number;
  /** Devices, sockets and pipes, which are not copied. */
  skipped: string[];
}

export interface CopyOptions extends Abortable {
  onProgress?: (progress: CopyProgress) => void;
}

export interface TemplateInfo {
  name: string;
  driver: string;
  image: string;
  /** Whether it holds running processes as well as files. */
  memory: boolean;
  sizeBytes: number;
  createdAt: Date;
  /** The id of the sandbox that it was taken from. */
  sandbox: string;
}

export interface ImageInfo {
  name: string;
  builtIn: boolean;
  digest: string;
  /** These two are absent for a built-in image. */
  sizeBytes?: number;
  createdAt?: Date;
}

export interface BuildOptions extends Reporting {
  /** `minimal` by default. */
  from?: string;
  /** Shell commands, run as root in order. */
  run?: string[];
  env?: Record<string, string>;
  workdir?: string;
  user?: string;
  entrypoint?: string[];
  cmd?: string[];
  memoryMb?: number;
  diskMb?: number;
  onOutput?: (data: Uint8Array) => void;
}

export interface VolumeInfo {
  name: string;
  /** Its size as a VM's disk. */
  sizeMb: number;
  createdAt: Date;
  sandboxes: string[];
}

export interface InstanceInfo {
  id: string;
  /** From a hub: the id of its host. */
  host: string;
  game: string;
  label: string;
  /** Empty for one that is unmanaged. */
  driver: string;
  state:
    | "starting"
    | "running"
    | "stopping"
    | "stopped"
    | "crashed"
    | "asleep"
    | "paused"
    | "configured"
    | "missing_root";
  detail: string;
  /** 0 unless it runs. */
  uptimeSeconds: number;
  /** Of its last run, as a shell gives it. */
  exitCode?: number;
  root: string;
  /** False once it has gone from the configuration. */
  declared: boolean;
  /** Who declared it. `agent` is for what a restore made. */
  source: "config" | "apply" | "hub" | "agent";
  /** Tells it from every other instance that has had its id. */
  incarnation: string;
  /** The one that it runs. */
  image: string;
  lastBackupAt: Date | undefined;
  /** Of the newest backup that has been restored and started. */
  lastGoodBackupAt: Date | undefined;
  createdAt: Date;
  memoryBytes?: number;
}

/** Ids. Those that are no longer declared are left as they are. `needsRestart` has keys of `[agent]`. */
export type ReloadResult = Record<"added" | "changed" | "restarted" | "undeclared" | "needsRestart", string[]>;

export interface HostEvent {
  /** From a hub: the id of the host. */
  host?: string;
  type: string;
  subject: string;
  at: Date;
  detail: string;
}

export interface AgentInfo {
  version: string;
  commit: string;
  builtAt: string;
  pid: number;
  drivers: string[];
  warmSandboxes: number;
  /** HOST:PORT of its TCP listener, or empty. */
  listen: string;
}
