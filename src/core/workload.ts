import type { Guest, GuestSettings } from "../channel/guest.js";
import { VERSION } from "../wire/build-info.js";
import { type Deferred, deferred } from "../wire/deadline.js";
import { splitName } from "../wire/teams.js";
import type { Machine } from "./driver.js";
import { idleSettings } from "./idle-settings.js";
import type { Origin } from "./image.js";
import type { Lifetime } from "./lifetime.js";
import { Metrics } from "./metrics.js";
import type { Link } from "./network.js";
import { Load, type Rest } from "./sleep-policy.js";
import { type SandboxSpec, volumesOf } from "./spec.js";

export type Status = "pending" | "running" | Rest | "paused" | "stopped" | "error";

/** What is stored of a workload. One that is pending is not stored yet. */
export interface WorkloadRecord {
  id: string;
  /** Fixed at birth. */
  kind: "sandbox" | "instance";
  /** The door that made it. */
  createdBy: string;
  /** Its maker's, if that had one. */
  team?: string | undefined;
  /** By which its maker can abandon it, if that differs from its id. */
  requestId?: string | undefined;
  createdAt: number;
  spec: SandboxSpec;
  origin: Origin;
  /** The driver's key. */
  machine: string;
  status: Status;
  /** Why it stopped, or what it lost when it last resumed. */
  detail: string;
  /** Set from an automatic pause until somebody has been told of it. */
  unreportedPause?: boolean;
  metadata: Record<string, string>;
  warnings: string[];
  /** Its link's, if it has a network. */
  slot?: number | undefined;
  previews: Preview[];
  /** Absent from the records of earlier releases, which have no end. */
  lifetime?: Lifetime | undefined;
}

/** A port that can be reached by a URL. With no token, anybody can. */
export interface Preview {
  port: number;
  token: string;
}

/** A running machine and our channel to its guest. */
export interface Tether {
  machine: Machine;
  guest: Guest;
}

/** Whether, and since when, nobody has been using a workload. */
export class Activity {
  lastAt = Date.now();
  #lastClock = performance.now();
  #open = 0;

  /** Zero while in use. Steps of the wall clock do not affect it. */
  get idleMs(): number {
    return this.#open > 0 ? 0 : performance.now() - this.#lastClock;
  }

  touch(): void {
    this.lastAt = Date.now();
    this.#lastClock = performance.now();
  }

  /** Returns what to call, once, when the use has ended. */
  begin(): () => void {
    this.#open++;
    this.touch();
    return () => {
      this.#open--;
      this.touch();
    };
  }
}

export class Workload {
  readonly activity = new Activity();
  readonly metrics = new Metrics();
  readonly load = new Load();
  /** When its status last changed, by the monotonic clock. */
  statusSince = performance.now();
  /** Present while it runs and answers. */
  tether: Tether | undefined;
  link: Link | undefined;
  /** Why it runs without the network that it should have. */
  offline: string | undefined;
  /** Why it cannot write as it should, while it runs. */
  diskTrouble: string | undefined;
  doors: OwnDoors | undefined;
  /** By the monotonic clock. */
  expiryFailedAt = Number.NEGATIVE_INFINITY;
  /** The wake on demand that is under way. */
  waking: Promise<void> | undefined;

  #changed: Deferred<void> | undefined;

  constructor(public record: WorkloadRecord) {}

  /** Resolves when its record has changed, or it has a new tether, or it is gone. */
  nextChange(): Promise<void> {
    this.#changed ??= deferred();
    return this.#changed.promise;
  }

  noteChange(): void {
    this.#changed?.resolve();
    this.#changed = undefined;
  }

  get id(): string {
    return this.record.id;
  }

  get warnings(): string[] {
    return [
      ...this.record.warnings,
      ...idleSettings(this.record),
      ...(this.offline ? [this.offline] : []),
      ...(this.diskTrouble ? [this.diskTrouble] : []),
      ...(this.link?.warnings ?? []),
    ];
  }
}

/** The doors that a workload has to itself. */
export interface OwnDoors {
  /** To a request from its guest. Never rejects. */
  answer(request: Uint8Array): Promise<Uint8Array>;
  close(): void;
}

export function factsOf({ machine, guest }: Tether): Pick<WorkloadRecord, "metadata" | "warnings"> {
  const envd_version = guest.channel.ready.agent_version;
  return { metadata: { ...machine.metadata, agent_version: VERSION, envd_version }, warnings: machine.warnings };
}

/** With `fresh`, the guest also takes a new identity. */
export function guestSettings(id: string, spec: SandboxSpec, fresh: boolean): GuestSettings {
  const hostname = splitName(spec.name).name || id;
  return {
    hostname: fresh ? hostname : undefined,
    user: spec.user,
    workdir: spec.workdir,
    env: { HOSTNAME: hostname, ...spec.env, HOSTLER_SANDBOX_ID: id },
    volumes: volumesOf(spec),
    maxProcesses: spec.limits.processes,
  };
}
