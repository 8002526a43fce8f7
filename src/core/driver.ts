import type { Duplex } from "node:stream";
import type { ProcessIdentity } from "../linux/processes.js";
import type { DisposableMachines } from "./disposable.js";
import type { Image, Origin, Progress } from "./image.js";

export interface Limits {
  cpus: number;
  memoryMb: number;
  diskMb: number;
  processes: number;
}

export interface Mount {
  /** `source` is a host path for a bind, and the volume's directory for a volume. */
  kind: "bind" | "volume";
  source: string;
  target: string;
  readOnly: boolean;
}

/** All that a driver needs to start a machine. A machine is anonymous until the core tells its guest who it is. */
export interface Plan {
  origin: Origin;
  limits: Limits;
  mounts: Mount[];
}

/** A field is absent where it cannot be measured. */
export interface Usage {
  cpuSeconds?: number | undefined;
  memoryBytes?: number | undefined;
  diskBytes?: number | undefined;
}

/** One finding of `hostler doctor`. */
export interface Check {
  name: string;
  status: "ok" | "limited" | "missing";
  detail: string;
}

/** Where a machine takes its network cable. */
export interface Nic {
  /** The cable is in use for as long as this lives. Without `takeTap`, it goes into that process's network namespace. */
  process: ProcessIdentity;
  /** Takes a copy of a tap device's descriptor, in place of any that it has. */
  takeTap?(fd: number): Promise<void>;
}

/** `stalled`: it waits for space, and has lost nothing. `damaged`: writes to its disk have failed. */
export type DiskTrouble = "stalled" | "damaged";

/** What a running machine takes of the disk that the agent's home is on. */
export interface Footprint {
  /** What its own disk holds, and how much of that the host has still to find space for. */
  measure(): { usedBytes: number; pendingBytes: number };
  /** Makes writes fail once its own disk has grown by `bytes`, also with no agent. False if the host cannot enforce that. */
  allow(bytes: number): boolean;
  /** A count of bytes that rises with every write that `allow` does not bound. It may be slow to get. */
  unboundedWrites(): number;
  /** Begins to give freed space back, for a machine that does not by itself. It is called about once a second. */
  reclaim?(): void;
  /** Writes out what is pending. */
  flush?(): Promise<void>;
  trouble(): DiskTrouble | undefined;
}

export interface Machine {
  /** Versions and modes, for the API's `metadata`. */
  readonly metadata: Record<string, string>;
  /** What the user should know, such as a limit that cannot be enforced here. */
  readonly warnings: string[];
  /** Whether the guest has its own kernel, and with it a clock that needs ours and a cache that needs flushing. */
  readonly ownsKernel: boolean;
  /** Absent for a machine that can have no network. */
  readonly nic: Nic | undefined;
  readonly footprint?: Footprint | undefined;
  /** A new link to the guest agent. Any earlier one dies. */
  connect(signal?: AbortSignal): Promise<Duplex>;
  /** Narrows the limits of the plan to those of the sandbox. */
  limit(limits: Limits): Promise<void>;
  measure(): Usage;
  /** Ends every process but keeps the disk. Returns what the machine died of, if it had died and that is known. */
  stop(): Promise<string | undefined>;
}

/** What a driver finds of a machine that an earlier agent, or a failed operation, left. */
export type Found = { is: "running"; machine: Machine } | { is: "paused" } | { is: "gone"; cause?: string | undefined };

export interface Pausing {
  /** Whether a paused machine has given its memory back. */
  readonly freesMemory: boolean;
  /** Stops it running, and does no more. `resume` and `adopt` both let it go on, and `pause` takes it further. */
  freeze(key: string): Promise<void>;
  /** On failure the machine is still running. On success it survives a restart of the host. */
  pause(key: string, signal: AbortSignal): Promise<void>;
  /** Also starts a machine that has stopped, from its disk. Its processes are then gone. */
  resume(
    key: string,
    hints: { kernelVersion?: string | undefined },
    signal: AbortSignal,
  ): Promise<{ machine: Machine; processesKept: boolean }>;
}

export interface Snapshots {
  /** Whether `capture` can hold processes as well as files. */
  readonly keepsMemory: boolean;
  /** Saves a machine as something to start others from, and leaves it as it was. `added` names the new assets. */
  capture(key: string, options: { memory: boolean }, signal: AbortSignal): Promise<{ origin: Origin; added: string[] }>;
  /** Copies all that a machine has written into an empty folder, in a form that needs only its image. */
  export(key: string, directory: string, signal: AbortSignal): Promise<void>;
  /** Makes something to start from of what `export` wrote, on this host or another. The folder is used up. */
  import(directory: string, image: Image, signal: AbortSignal): Promise<Origin>;
  /** Whether a machine that starts from a saved disk can be given another size. */
  readonly resizes: boolean;
}

/**
 * One way to run workloads. Machines are named by a key that the core chooses. A driver keeps its own versioned record
 * of each, written before the first side effect, so that `destroy` and `adopt` work after a crash at any point.
 */
export interface Driver {
  readonly name: string;
  /** Whether a machine can be shown folders of the host. */
  readonly mountsHostPaths: boolean;
  /** Whether several machines can have one volume at once. */
  readonly sharesVolumes: boolean;
  /** `destroy` takes a machine off this list last. */
  readonly disposable: DisposableMachines;
  probe(): Promise<Check[]>;
  /** Does the slow work that the first `start` would otherwise do. */
  prepare(progress: Progress, signal: AbortSignal): Promise<void>;
  /** The plan to start a machine on, from which `Machine.limit` can reach this one. Equal results share a pool. */
  generalise(plan: Plan): Plan;
  start(key: string, plan: Plan, progress: Progress, signal: AbortSignal): Promise<Machine>;
  adopt(key: string): Promise<Found>;
  /** Removes every trace, in any state. An unknown key is fine. */
  destroy(key: string): Promise<void>;
  /** Every machine of which there is a trace. */
  keys(): string[];
  /** The assets that those machines, and new ones, need. */
  assetsInUse(): string[];
  readonly pausing?: Pausing;
  readonly snapshots?: Snapshots;
}
