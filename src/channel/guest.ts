import { randomBytes } from "node:crypto";
import type { GuestChannel } from "./channel.js";
import { assignments, call, GuestCommands } from "./commands.js";
import { GuestFiles } from "./files.js";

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

  constructor(readonly channel: GuestChannel) {
    this.commands = new GuestCommands(channel);
  }

  files(signal?: AbortSignal): GuestFiles {
    return new GuestFiles(this.channel, signal);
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

  async flush(signal?: AbortSignal): Promise<void> {
    await call(this.channel, "hostler.flush", {}, signal);
  }

  syncClock(): void {
    this.channel.notify("core.clock.sync", { unix_time_nanos: BigInt(Date.now()) * 1_000_000n });
  }
}
