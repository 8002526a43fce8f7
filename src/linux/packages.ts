import { accessSync, constants, statSync } from "node:fs";
import { delimiter, join } from "node:path";
import { HostlerError } from "../wire/errors.js";

const managers = {
  apt: { program: "apt-get", install: ["install", "-y", "--no-install-recommends"] },
  dnf: { program: "dnf", install: ["install", "-y"] },
  pacman: { program: "pacman", install: ["-S", "--needed", "--noconfirm"] },
} as const;

export type PackageManager = keyof typeof managers;
type Packages = string | Record<PackageManager, string>;

/** Every system program that Hostler runs, and the package that brings it. */
const packages = {
  crun: "crun",
  runc: "runc",
  unshare: "util-linux",
  nsenter: "util-linux",
  bwrap: "bubblewrap",
  mount: { apt: "mount", dnf: "util-linux", pacman: "util-linux" },
  ldd: { apt: "libc-bin", dnf: "glibc-common", pacman: "glibc" },
  newuidmap: { apt: "uidmap", dnf: "shadow-utils", pacman: "shadow" },
  busybox: { apt: "busybox-static", dnf: "busybox", pacman: "busybox" },
  "mkfs.ext4": "e2fsprogs",
  e2fsck: "e2fsprogs",
  setpriv: "util-linux",
  "qemu-system-x86_64": { apt: "qemu-system-x86", dnf: "qemu-system-x86-core", pacman: "qemu-system-x86" },
  "qemu-img": { apt: "qemu-utils", dnf: "qemu-img", pacman: "qemu-img" },
  "mkfs.erofs": "erofs-utils",
  nft: "nftables",
  slirp4netns: "slirp4netns",
  skopeo: "skopeo",
  umoci: "umoci",
  restic: "restic",
  ssh: { apt: "openssh-client", dnf: "openssh-clients", pacman: "openssh" },
  sftp: { apt: "openssh-client", dnf: "openssh-clients", pacman: "openssh" },
  sshd: { apt: "openssh-server", dnf: "openssh-server", pacman: "openssh" },
  "ssh-keygen": { apt: "openssh-client", dnf: "openssh", pacman: "openssh" },
  openssl: "openssl",
  "nats-server": "nats-server",
  "mount.nfs": { apt: "nfs-common", dnf: "nfs-utils", pacman: "nfs-utils" },
  "mount.cifs": "cifs-utils",
  blkid: "util-linux",
  smartctl: "smartmontools",
  tar: "tar",
  gzip: "gzip",
  bzip2: "bzip2",
  zstd: "zstd",
  xz: { apt: "xz-utils", dnf: "xz", pacman: "xz" },
} as const satisfies Record<string, Packages>;

export type Tool = keyof typeof packages;
export const TOOLS = Object.keys(packages) as Tool[];

export function isTool(name: string): name is Tool {
  return Object.hasOwn(packages, name);
}

/** An ordinary user's PATH often lacks the sbin folders. Root's and systemd's lack those for games, where Debian has SteamCMD. */
const OFF_THE_PATH = ["/usr/local/sbin", "/usr/sbin", "/sbin", "/usr/local/games", "/usr/games"];

export function findProgram(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? "").split(delimiter), ...OFF_THE_PATH];
  const candidates = name.includes("/") ? [name] : folders.filter(Boolean).map((folder) => join(folder, name));
  return candidates.find((path) => {
    try {
      accessSync(path, constants.X_OK);
      return statSync(path).isFile();
    } catch {
      return false;
    }
  });
}

export function localPackageManager(): PackageManager | undefined {
  return (Object.keys(managers) as PackageManager[]).find((name) => findProgram(managers[name].program));
}

export function packagesFor(tools: readonly Tool[], manager: PackageManager): string[] {
  const names = tools.map((tool): Packages => packages[tool]);
  return [...new Set(names.map((name) => (typeof name === "string" ? name : name[manager])))];
}

export function installCommand(names: readonly string[], manager: PackageManager): string[] {
  return [managers[manager].program, ...managers[manager].install, ...names];
}

/** The command to type on this machine; for all three package managers if it has none of them. */
function installAdvice(tools: readonly Tool[]): string {
  const local = localPackageManager();
  const choices = local ? [local] : (Object.keys(managers) as PackageManager[]);
  const sudo = process.getuid?.() === 0 ? "" : "sudo ";
  return choices.map((name) => sudo + installCommand(packagesFor(tools, name), name).join(" ")).join("  or  ");
}

function missingTools(tools: readonly Tool[]): Tool[] {
  return tools.filter((tool) => !findProgram(tool));
}

/** Fails with every missing tool at once. The CLI reads them from `details.tools`, and offers to install them. */
export function requireTools(purpose: string, tools: readonly Tool[]): void {
  const missing = missingTools(tools);
  if (missing.length === 0) return;
  const message = `${missing.join(", ")} must be installed for ${purpose}; run: ${installAdvice(missing)}`;
  throw new HostlerError("missing_dependency", message, { details: { tools: missing.join(",") } });
}

/** Root needs slirp4netns only where the host's firewall drops forwarded packets, as Docker's does. */
export const NETWORK_TOOLS: readonly Tool[] = ["nft", "slirp4netns"];
