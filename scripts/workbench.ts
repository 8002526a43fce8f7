// What the tests and the benchmark share: system packages, root, and namespaces of their own.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { installPackages } from "../src/host/install.js";
import { findProgram } from "../src/linux/packages.js";
import { HostlerError } from "../src/wire/errors.js";

/** Ends this process with the command's code if it fails. */
export function run(...argv: string[]): void {
  const [program = "", ...args] = argv;
  const { status, error } = spawnSync(program, args, { stdio: "inherit" });
  if (error) console.error(error.message);
  if (status !== 0) process.exit(status ?? 1);
}

/** Starts this script again under sudo, unless we are root. */
export function becomeRoot(): void {
  if (process.getuid?.() === 0) return;
  console.error("This makes namespaces, cgroups and loop devices, so it needs root.");
  const kept = Object.entries(process.env).filter(([name]) => /^(PATH$|HOSTLER_(TEST|FUZZ)_)/.test(name));
  run(
    "sudo",
    "env",
    ...kept.map((pair) => pair.join("=")),
    process.execPath,
    ...process.execArgv,
    ...process.argv.slice(1),
  );
  process.exit(0);
}

/** `needed` maps a program, or the path of anything else, to the Debian package that brings it. */
export async function requirePackages(needed: Record<string, string>): Promise<void> {
  const missing = [
    ...new Set(
      Object.entries(needed).flatMap(([program, name]) =>
        findProgram(program) || (existsSync(program) && program.startsWith("/")) ? [] : name,
      ),
    ),
  ];
  if (missing.length === 0) return;
  const otherwise = new HostlerError(
    "missing_dependency",
    `install these Debian packages, or their like: ${missing.join(" ")}`,
  );
  if (!findProgram("apt-get")) throw otherwise;
  await installPackages({ packages: () => missing, consent: "unless-terminal", otherwise });
}

/**
 * `argv`, wrapped to run with loopback for its only network, and with mounts that are shared as systemd shares them.
 * They are made private first, so that nothing reaches the machine. `more` are further options of unshare.
 */
export function isolated(argv: string[], more: string[] = []): string[] {
  const prepare = 'ip link set lo up && mount --make-rshared / && exec "$@"';
  return ["unshare", "--net", "--mount", "--propagation=private", ...more, "sh", "-c", prepare, "sh", ...argv];
}

/** `argv`, wrapped to run in those cgroups. */
export function inCgroups(directories: string[], argv: string[]): string[] {
  const join = 'while [ "$1" != -- ]; do echo $$ > "$1/cgroup.procs" || exit; shift; done; shift; exec "$@"';
  return ["sh", "-c", join, "sh", ...directories, "--", ...argv];
}

/** Runs a command in isolation, and fails if it leaves that host changed. */
export function runIsolated(...argv: string[]): void {
  run(...isolated([process.execPath, "--import=tsx", "scripts/watch-host.ts", ...argv]));
}

export const SANDBOX_PACKAGES = {
  crun: "crun",
  runc: "runc",
  busybox: "busybox-static",
  "mkfs.ext4": "e2fsprogs",
  ip: "iproute2",
  nft: "nftables",
  slirp4netns: "slirp4netns",
  skopeo: "skopeo",
  umoci: "umoci",
  "qemu-system-x86_64": "qemu-system-x86",
  "qemu-img": "qemu-utils",
  "mkfs.erofs": "erofs-utils",
  dockerd: "docker.io",
};
