import { randomBytes } from "node:crypto";
import { NO_BYTES } from "../wire/bytes.js";
import { DEFAULT_PROCESSES, RUNTIME_MOUNT } from "../wire/guest-boot.js";
import type { Draft } from "../wire/messages.js";
import { randomId } from "../wire/names.js";
import type { GuestChannel } from "./channel.js";
import { assignments, call, GuestCommands } from "./commands.js";
import { GuestFiles } from "./files.js";
import { GuestLifecycle } from "./lifecycle.js";

const REHEARSALS = 12;
/** Nothing of the image's may run before the sandbox has its limits. */
const HARMLESS = { cmd: "ld.so", args: ["--version"], env: { PATH: `/absent:${RUNTIME_MOUNT}/lib` } };

/** In a VM they may, which also brings the image's shell into memory. */
const IMAGES_OWN = [
  { cmd: "/bin/sh", args: ["-c", ":"] },
  { cmd: "true", args: [] },
];

export interface GuestSettings {
  /** Given when the guest becomes a machine of its own, with a new machine id and fresh randomness. */
  hostname?: string;
  user: string;
  workdir: string;
  env: Record<string, string>;
  volumes: { target: string; readOnly: boolean }[];
  maxProcesses: number;
}

/** All that the host can ask of a running guest. */
export class Guest {
  readonly commands: GuestCommands;
  readonly lifecycle: GuestLifecycle;

  constructor(readonly channel: GuestChannel) {
    this.commands = new GuestCommands(channel);
    this.lifecycle = new GuestLifecycle(channel);
  }

  files(signal?: AbortSignal, user = ""): GuestFiles {
    if (user) this.channel.require("file_users", "take a user for a file call");
    return new GuestFiles(this.channel, signal, user || undefined);
  }

  async configure(settings: GuestSettings, signal?: AbortSignal): Promise<void> {
    const { hostname, user, workdir, env, volumes, maxProcesses } = settings;
    const payload = {
      identity: hostname === undefined ? undefined : { hostname, entropy: randomBytes(64) },
      user,
      workdir,
      env: assignments(env),
      volumes: volumes.map(({ target, readOnly }) => ({ target, read_only: readOnly })),
      max_processes: maxProcesses,
    };
    await call(this.channel, "hostler.configure", payload, signal);
  }

  /**
   * Goes through the motions of a claim and a command, for a guest that has time on its hands. The first time through
   * any code costs V8, or an emulator, several times what later ones do.
   */
  async rehearse(
    { confined, rounds = REHEARSALS }: { confined: boolean; rounds?: number },
    signal: AbortSignal,
  ): Promise<void> {
    for (let round = 0; round < rounds; round++) {
      await call(
        this.channel,
        "hostler.configure",
        {
          identity: { hostname: randomId(), entropy: randomBytes(64), rehearsal: true },
          env: ["A=b"],
          max_processes: DEFAULT_PROCESSES,
        },
        signal,
      );
      const commands = confined ? IMAGES_OWN : [HARMLESS];
      const command = commands[round % commands.length] ?? HARMLESS;
      await this.commands.collect({ ...command, timeoutMs: 10_000 }, NO_BYTES, signal).catch(() => {});
    }
  }

  async refresh(surroundings: Draft<"hostler.refresh">, signal?: AbortSignal): Promise<void> {
    await call(this.channel, "hostler.refresh", surroundings, signal);
  }

  async flush(signal?: AbortSignal): Promise<void> {
    await call(this.channel, "hostler.flush", {}, signal);
  }

  /** Brings the guest to rest: its disk written and, in a VM, its commands stopped until `thaw` and its secrets erased. */
  async quiesce(signal?: AbortSignal): Promise<void> {
    await call(this.channel, "hostler.flush", { freeze: true }, signal);
  }

  /** Lets a VM's commands go on, with the right time. */
  thaw(): void {
    if (!this.channel.isOpen) return;
    this.syncClock();
    this.channel.notify("hostler.thaw", {});
  }

  syncClock(): void {
    this.channel.notify("core.clock.sync", { unix_time_nanos: BigInt(Date.now()) * 1_000_000n });
  }
}
