import type { Abortable, Reporting } from "./common.js";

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

/** A fixed time after which a sandbox goes, in use or not. */
export interface Lifetime {
  /** From now; zero, the default, for no end. One that is paused or stopped has this long again when it resumes. */
  lifetimeSec: number;
  /** `destroy` by default. `stop` keeps only the disk. */
  onExpiry: "destroy" | "pause" | "stop";
  /** While it is paused, a command, a file call or a proxied request resumes it, for five minutes at least. */
  autoResume: boolean;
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
export interface UpdateOptions extends Partial<SleepPolicy>, Partial<Lifetime>, Abortable {
  /** Null removes one. */
  secrets?: Record<string, Secret | null>;
  /** Null removes one. */
  labels?: Record<string, string | null>;
  /** For a sandbox that has a network. Connections that are open stay so. */
  network?: Network;
}

/** Limits default to 1 CPU, 512 MB of memory, 5120 MB of disk and 1024 processes. */
export interface CreateOptions extends Partial<Limits>, Partial<SleepPolicy>, Partial<Lifetime>, Reporting {
  id?: string;
  name?: string;
  driver?: "container" | "vm";
  /** `minimal` (the default), `base`, `host`, or an OCI image, which is pulled on first use. */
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

export interface SandboxInfo extends Lifetime {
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
  /** The end of its lifetime, if that has one. */
  expiresAt?: Date;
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
