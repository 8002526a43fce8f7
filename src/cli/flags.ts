// Flags that several commands share.
import type { Command } from "commander";
import type { CommandOptions, CreateOptions, Mount } from "../sdk/types.js";
import { duration, each, environment, megabytes, mount, pairs, positiveInteger, positiveNumber } from "./values.js";

export interface ProcessFlags {
  env?: string[];
  envFile?: string[];
  workdir?: string;
  user?: string;
}

export interface SandboxFlags extends ProcessFlags {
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
  return withProcessFlags(command)
    .option("--image <NAME>", "host (default for containers), minimal, or an OCI image")
    .option("--template <NAME>", "start from a snapshot")
    .option("--name <NAME>", "a name to use in place of the id")
    .option("--vm", "run in a microVM with its own kernel")
    .option("-v, --volume <SOURCE:TARGET[:ro]>", "mount a host path or a named volume", each(mount))
    .option("-l, --label <KEY=VALUE>", "attach a label", each(String))
    .option("-m, --memory <SIZE>", "memory limit (default 512m)", megabytes)
    .option("--cpus <COUNT>", "CPU limit (default 1)", positiveNumber)
    .option("--disk <SIZE>", "disk limit (default 5g)", megabytes)
    .option("--pids-limit <COUNT>", "process limit (default 1024)", positiveInteger)
    .option("--idle-timeout <TIME>", "pause after this long without use", duration);
}

export function withJsonFlag(command: Command): Command {
  return command.option("--json", "print JSON");
}

export function processOptions(flags: ProcessFlags): CommandOptions {
  return { env: environment(flags), cwd: flags.workdir, user: flags.user };
}

export function createOptions(flags: SandboxFlags): CreateOptions {
  const { image, template, name, user, workdir, cpus } = flags;
  return {
    ...{ image, template, name, user, workdir, cpus },
    preferHostImage: true,
    driver: flags.vm ? "vm" : undefined,
    env: environment(flags),
    mounts: flags.volume,
    labels: pairs(flags.label),
    memoryMb: flags.memory,
    diskMb: flags.disk,
    processes: flags.pidsLimit,
    idleTimeoutSec: flags.idleTimeout && Math.ceil(flags.idleTimeout / 1000),
  };
}
