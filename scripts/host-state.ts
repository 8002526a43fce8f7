// What Hostler must leave on a host as it found it, one fact to a line: mounts, rules, sysctls, /dev and the network.
import { execFileSync } from "node:child_process";
import { lstatSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { findProgram } from "../src/linux/packages.js";

/**
 * The sysctls, and folders of them, that container tools and servers are known to set. The others are not read: many
 * are counters, and some act when they are read.
 */
const WATCHED_SYSCTLS = Object.entries({
  net: "bridge core ipv4 ipv6 netfilter",
  user: ".",
  fs: "aio-max-nr file-max inotify mount-max mqueue nr_open protected_hardlinks protected_symlinks suid_dumpable",
  kernel:
    "apparmor_restrict_unprivileged_userns core_pattern dmesg_restrict domainname hostname keys msgmax msgmnb msgmni " +
    "panic panic_on_oops pid_max pty/max sem shmall shmmax shmmni threads-max unprivileged_userns_clone",
  vm: "max_map_count nr_hugepages overcommit_memory panic_on_oom swappiness",
}).flatMap(([folder, names]) => names.split(" ").map((name) => join("/proc/sys", folder, name)));
/** A counter, a key that the kernel makes when the first socket listens, and old names whose reading it warns of. */
const UNREAD_SYSCTLS = /\/(nf_conntrack_count|tcp_fastopen_key|base_reachable_time|retrans_time)$/;

/** Filesystems under /dev whose entries belong to whatever happens to be running. */
const TRANSIENT_FOLDERS = ["/dev/pts", "/dev/shm", "/dev/mqueue", "/dev/hugepages"];
/** The kernel adds a loop device when none is free, and keeps it for the next user. udev links to it. */
const SPARE_LOOP_DEVICE = /^\/dev\/(loop\d+|block\/7:\d+|disk\/by-diskseq\/\d+)$/;
/** udev links to the tun and loop-control devices once the kernel has loaded their modules, on their first use. */
const MODULE_LINKS = ["/dev/char/10:200", "/dev/char/10:237"];

export function hostState(): string[] {
  return [
    ...labelled("mount", mounts()),
    ...labelled("rule", rules()),
    ...labelled("sysctl", WATCHED_SYSCTLS.flatMap(sysctls)),
    ...labelled("device", devices("/dev")),
    ...labelled("network", network()),
  ];
}

/** Each fact that went, after a minus, and each that came, after a plus. */
export function hostChanges(before: string[], after: string[]): string[] {
  const gone = surplus(before, after);
  const added = surplus(after, before);
  // A module that the kernel loads on demand brings settings with it. A changed setting has an old value too.
  const nameOf = (fact: string): string => fact.split(" = ")[0] ?? fact;
  const known = new Set(before.map(nameOf));
  const isNewSysctl = (fact: string): boolean => fact.startsWith("sysctl: ") && !known.has(nameOf(fact));
  return [...gone.map((fact) => `- ${fact}`), ...added.filter((fact) => !isNewSysctl(fact)).map((fact) => `+ ${fact}`)];
}

/** Counts repeats, since the same filesystem can be mounted twice at one place. */
function surplus(facts: string[], others: string[]): string[] {
  const unmatched = new Map<string, number>();
  for (const fact of others) unmatched.set(fact, (unmatched.get(fact) ?? 0) + 1);
  return facts.filter((fact) => {
    const count = unmatched.get(fact) ?? 0;
    unmatched.set(fact, count - 1);
    return count <= 0;
  });
}

function labelled(kind: string, facts: string[]): string[] {
  return facts.map((fact) => `${kind}: ${fact.trim()}`);
}

/** With their propagation, and without the ids of the mounts themselves. */
function mounts(): string[] {
  const rows = readFileSync("/proc/self/mountinfo", "utf8").trim().split("\n");
  return rows.map((row) => row.split(" ").slice(2).join(" "));
}

function rules(): string[] {
  const legacy = outputOf("iptables-legacy-save").filter((line) => !line.startsWith("#"));
  return [
    ...outputOf("nft", "--stateless", "list", "ruleset"),
    ...legacy.map((line) => line.replace(/\[\d+:\d+]/, "")),
  ];
}

function network(): string[] {
  const listings = [["-brief", "link"], ["-4", "-brief", "address"], ["-4", "route", "show", "table", "all"], ["rule"]];
  return listings.flatMap((args) => outputOf("ip", ...args));
}

function sysctls(path: string): string[] {
  if (UNREAD_SYSCTLS.test(path)) return [];
  try {
    if (lstatSync(path).isDirectory()) return readdirSync(path).flatMap((name) => sysctls(join(path, name)));
    return [`${path} = ${readFileSync(path, "latin1")}`];
  } catch {
    // Some are absent from this kernel, some can only be written, and some have no value yet.
    return [];
  }
}

/** Looks at each entry, and opens none. */
function devices(path: string): string[] {
  const isKernels = SPARE_LOOP_DEVICE.test(path) || MODULE_LINKS.includes(path);
  const entry = isKernels ? undefined : lstatSync(path, { throwIfNoEntry: false });
  if (!entry) return [];
  const own = `${path} mode ${entry.mode.toString(8)} owner ${entry.uid}:${entry.gid} number ${entry.rdev}`;
  if (!entry.isDirectory() || TRANSIENT_FOLDERS.includes(path)) return [own];
  return [own, ...readdirSync(path).flatMap((name) => devices(join(path, name)))];
}

/** Nothing where the program is not installed. */
function outputOf(name: string, ...args: string[]): string[] {
  const program = findProgram(name);
  if (!program) return [];
  return execFileSync(program, args, { encoding: "utf8", stdio: "pipe", timeout: 120_000 }).split("\n").filter(Boolean);
}
