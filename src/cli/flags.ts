// Flags that several commands share.
import { type Command, Option } from "commander";
import type { CommandOptions } from "../sdk/types/process.js";
import type { CreateOptions, Lifetime, Mount, Network, Secret, SleepPolicy } from "../sdk/types/sandbox.js";
import { HostlerError } from "../wire/errors.js";
import { duration, each, environment, megabytes, mount, pairs, positiveInteger, positiveNumber } from "./values.js";

export interface ProcessFlags {
  env?: string[];
  envFile?: string[];
  workdir?: string;
  user?: string;
}

export interface SleepFlags {
  sleepAfter?: number;
  warmAfter?: number;
  minRunning?: number;
  minWarm?: number;
  pin?: boolean;
}

export interface LifetimeFlags {
  lifetime?: number;
  onExpiry?: Lifetime["onExpiry"];
  autoResume?: boolean;
}

export interface SandboxFlags extends ProcessFlags, SleepFlags, LifetimeFlags {
  image?: string;
  template?: string;
  name?: string;
  vm?: boolean;
  volume?: Mount[];
  label?: string[];
  memory?: number;
  cpus?: number;
  disk?: number;
  pidsLimit?: number;
  idleTimeout?: number;
  net?: Network;
  network?: Network;
  publish?: string[];
  secret?: string[];
  tenant?: string;
  pool?: string;
}

export function withProcessFlags(command: Command): Command {
  return command
    .option("-e, --env <NAME[=VALUE]>", "set a variable; without a value, pass on yours", each(String))
    .option("--env-file <FILE>", "read variables from a file", each(String))
    .option("-w, --workdir <DIR>", "working directory")
    .option("-u, --user <USER[:GROUP]>", "user to run as, by name or id");
}

export function withStreamFlags(command: Command): Command {
  return command
    .option("-i, --interactive", "pass on standard input")
    .option("-t, --tty", "run on a terminal")
    .option("-d, --detach", "run in the background")
    .option("--timeout <TIME>", "kill the command after this long", duration);
}

export function withSandboxFlags(command: Command): Command {
  withProcessFlags(command)
    .option("--image <NAME>", "host (default for containers), minimal, base, or an OCI image")
    .option("--template <NAME>", "start from a snapshot")
    .option("--name <NAME>", "a name to use in place of the id")
    .option("--vm", "run in a microVM with its own kernel")
    .option("-v, --volume <SOURCE:TARGET[:ro]>", "mount a host path or a named volume", each(mount))
    .option("-l, --label <KEY=VALUE>", "attach a label", each(String))
    .option("-m, --memory <SIZE>", "memory limit (default 512m)", megabytes)
    .option("--cpus <COUNT>", "CPU limit (default 1)", positiveNumber)
    .option("--disk <SIZE>", "disk limit (default 5g)", megabytes)
    .option("--pids-limit <COUNT>", "process limit (default 1024)", positiveInteger)
    .option("--idle-timeout <TIME>", "pause after this long without use", duration)
    .option("--net <NETWORK>", "public (default), none, or allow=LIST of domains, *.wildcards and CIDR ranges")
    .addOption(new Option("--network <NETWORK>").conflicts("net").hideHelp())
    .option(
      "-p, --publish <[ADDRESS:][HOST_PORT:]PORT[/udp]>",
      "publish a port, on loopback unless an address is given",
      each(String),
    )
    .option("--tenant <NAME>", "sandboxes of one tenant can see and wake each other")
    .option("--pool <NAME>", 'its pool within the tenant (default "default")');
  return withSecretFlag(withSleepFlags(withLifetimeFlags(command)));
}

export function withLifetimeFlags(command: Command): Command {
  return command
    .option("--lifetime <TIME>", "expire this long from now, in use or not; 0 for never", duration)
    .addOption(
      new Option("--on-expiry <ACTION>", "what happens then (default destroy)").choices(["destroy", "pause", "stop"]),
    )
    .option("--auto-resume", "while it is paused, resume when it is used");
}

export function withSleepFlags(command: Command): Command {
  return command
    .option("--sleep-after <TIME>", "sleep after this long idle, and wake on demand", duration)
    .option("--warm-after <TIME>", "freeze in memory after this long idle, and wake on demand", duration)
    .option("--min-running <TIME>", "run at least this long after each wake", duration)
    .option("--min-warm <TIME>", "stay warm at least this long before sleeping", duration)
    .option("--pin", "never sleep, also when memory is short");
}

export function withSecretFlag(command: Command): Command {
  return command.option(
    "--secret <NAME[=FILE]>",
    "put your variable NAME, or a file, at /run/secrets/NAME",
    each(String),
  );
}

function seconds(ms: number | undefined): number | undefined {
  return ms && Math.ceil(ms / 1000);
}

export function sleepPolicy(flags: SleepFlags): Partial<SleepPolicy> {
  return {
    sleepAfterSec: seconds(flags.sleepAfter),
    warmAfterSec: seconds(flags.warmAfter),
    minRunningSec: seconds(flags.minRunning),
    minWarmSec: seconds(flags.minWarm),
    pinned: flags.pin,
  };
}

export function lifetimeOf({ lifetime, onExpiry, autoResume }: LifetimeFlags): Partial<Lifetime> {
  return { lifetimeSec: seconds(lifetime), onExpiry, autoResume };
}

/** There is no way to give a value itself, which would show in the list of processes. */
export function secretsOf(written: readonly string[] = []): Record<string, Secret> {
  const find = ([name, file]: [string, string]): [string, Secret] => {
    const secret = file ? { file } : process.env[name];
    if (secret !== undefined) return [name, secret];
    throw new HostlerError(
      "invalid_request",
      `--secret ${name} needs a variable of that name; export it, or give ${name}=FILE`,
    );
  };
  return Object.fromEntries(Object.entries(pairs(written)).map(find));
}

export function withJsonFlag(command: Command): Command {
  return command.option("--json", "print JSON");
}

export function processOptions(flags: ProcessFlags): CommandOptions {
  return { env: environment(flags), cwd: flags.workdir, user: flags.user };
}

export function createOptions(flags: SandboxFlags): CreateOptions {
  const { image, template, name, user, workdir, cpus, tenant, pool } = flags;
  return {
    ...{ image, template, name, user, workdir, cpus, tenant, pool },
    ...sleepPolicy(flags),
    ...lifetimeOf(flags),
    network: flags.net ?? flags.network,
    ports: flags.publish,
    secrets: secretsOf(flags.secret),
    preferHostImage: true,
    driver: flags.vm ? "vm" : undefined,
    env: environment(flags),
    mounts: flags.volume,
    labels: pairs(flags.label),
    memoryMb: flags.memory,
    diskMb: flags.disk,
    processes: flags.pidsLimit,
    idleTimeoutSec: seconds(flags.idleTimeout),
  };
}

export function withYesFlag(command: Command, meaning = "confirm, without being asked"): Command {
  return command.option("-y, --yes", meaning);
}
