// A host in namespaces of its own, at the machine's own speed: shared mounts, a network card, and cgroups to spare.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { removeCgroups } from "../../soak/enclosure.js";
import { Cgroup } from "../../src/linux/cgroup.js";
import { findCgroupBase } from "../../src/linux/cgroup-layout.js";
import { randomId } from "../../src/wire/names.js";
import { inCgroups, isolated } from "../workbench.js";
import { type Host, outputOf } from "./host.js";
import { becoming, USERS, type User } from "./installs.js";

/** Takes the new root as `$0`, and then folders of the machine that keep their paths in it. */
const ENTER_ROOT = `mount --make-rprivate /
  mount --bind "$0" "$0"
  for folder in /dev /sys /proc "$@"; do mkdir -p "$0$folder"; mount --rbind "$folder" "$0$folder"; done
  cd "$0"; pivot_root . mnt; cd /; umount --lazy /mnt
  mount --make-rshared /`;

/** Distributions let everybody open the tun device. */
const FURNISH = `mount -t tmpfs net /dev/net; mknod -m 666 /dev/net/tun c 10 200
  ip link add eth0 type veth peer name switch; ip address add 192.0.2.2/24 dev eth0
  ip link set switch up; ip link set eth0 up`;

export interface NamespaceHostOptions {
  work: string;
  /** Another system's files, to be used in place of the machine's, and the machine's folders that it shows. */
  system?: { tarball: string; shown: string[] };
  /** Whether it drops forwarded packets, as Docker has it do. */
  firewall: boolean;
}

export async function startNamespaceHost({ work, system, firewall }: NamespaceHostOptions): Promise<Host> {
  const root = join(work, `root-${randomId()}`);
  if (system) await unpackSystem(system.tarball, root);
  const steps = [system && ENTER_ROOT, FURNISH, firewall && "iptables -P FORWARD DROP"].filter(Boolean);
  // The shell stays, as the PID 1 that reaps orphans.
  const script = ["sh", "-ec", `${steps.join("\n")}\necho ready; sleep infinity; exit`, root, work];
  const [program = "", ...args] = isolated(
    [...script, ...(system?.shown ?? [])],
    ["--pid", "--mount-proc", "--kill-child"],
  );
  const holder = spawn(program, args, { stdio: ["ignore", "pipe", "inherit"] });
  const closed = once(holder, "close");
  if (!(await Promise.race([once(holder.stdout, "data"), closed.then(() => undefined)])))
    throw new Error("the host did not start; see above");

  const cgroups = await delegateCgroups();
  const enter = [
    "nsenter",
    `--target=${holder.pid}`,
    "--net",
    "--mount",
    `--pid=/proc/${holder.pid}/ns/pid_for_children`,
  ];
  return {
    work,
    cgroups,
    run: (user, argv) => {
      const shells = cgroups.map((base) => shellCgroup(base, user));
      return outputOf(inCgroups(shells, [...enter, ...becoming(user), ...argv]));
    },
    stop: async () => {
      holder.kill("SIGKILL");
      await removeCgroups(cgroups);
      await closed;
    },
  };
}

async function unpackSystem(tarball: string, root: string): Promise<void> {
  mkdirSync(root);
  await outputOf(["tar", "--extract", "--numeric-owner", "--file", tarball, "--directory", root]);
  for (const file of ["subuid", "subgid"]) writeFileSync(join(root, "etc", file), `${USERS.user}:100000:65536\n`);
}

function shellCgroup(base: string, user: User): string {
  return join(base, user, "shell");
}

/** A cgroup in each hierarchy, with one beneath it that belongs to each user. */
async function delegateCgroups(): Promise<string[]> {
  const { version, controllers } = Cgroup.beneath(findCgroupBase(), `host-matrix-${randomId()}`).paths;
  const bases = [...new Set(Object.values(controllers))];
  for (const base of bases) {
    for (const user of ["root", "user"] as const) mkdirSync(shellCgroup(base, user), { recursive: true });
    if (version === 2) writeFileSync(join(base, "cgroup.subtree_control"), "+memory +cpu +pids");
    await outputOf(["chown", "-R", `${USERS.user}`, join(base, "user")]);
  }
  return bases;
}
