// What the tests and the benchmark need from the network. It is fetched once, before they are cut off from it.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { hostTscKhz } from "../src/drivers/vm/cpu.js";
import { derivedId } from "../src/storage/assets.js";

const CACHE = resolve("node_modules/.cache/hostler");
const KERNEL_HOME = join(CACHE, "kernel-home");
const VM_DRIVER = "src/drivers/vm";
const KERNELS = join(KERNEL_HOME, "machines/vm/.kernels.json");

/** A home in which this build has booted a VM of the default kind, which takes too long to do for every test. */
export const SEED_HOME = join(CACHE, "seed-home");

/** A real Debian root, with what an agent of its own needs. */
export const DEBIAN_TARBALL = join(CACHE, "debian.tar");

/** A Debian that boots, for the service. */
export const SYSTEMD_TARBALL = join(CACHE, "debian-systemd.tar");

/** Debian 13 with its own Node and tools, for the host matrix. */
export const DEBIAN_13_TARBALL = join(CACHE, "debian-13.tar");
const DEBIAN_13_PACKAGES = ",nodejs,npm,slirp4netns,uidmap,nftables,iptables,iproute2,restic,bubblewrap,mount,passwd";

/** The folder of Docker's credential helpers. */
export const CREDENTIAL_HELPERS = join(CACHE, "credential-helpers/usr/bin");

function hostler(home: string, ...args: string[]): void {
  execFileSync(process.execPath, ["dist/hostler.cjs", ...args], {
    env: { ...process.env, HOSTLER_HOME: home },
    stdio: "inherit",
  });
}

export function fetchKernel(): void {
  if (existsSync(KERNELS)) return;
  // Readable by the tests' ordinary user too.
  mkdirSync(KERNEL_HOME, { recursive: true });
  // The lists of a machine that has stood for a while name a kernel that the mirror has dropped.
  execFileSync("apt-get", ["update", "-qq"], { stdio: "inherit" });
  try {
    hostler(KERNEL_HOME, "setup", "vm", "--yes");
  } finally {
    hostler(KERNEL_HOME, "shutdown");
  }
}

export function kernelFolder(): string {
  return join(KERNEL_HOME, "assets", JSON.parse(readFileSync(KERNELS, "utf8")).latest.id);
}

/** The `[vm]` table that names the fetched kernel. */
export function kernelSettings(): string {
  const folder = kernelFolder();
  return `[vm]\nkernel = ${JSON.stringify(join(folder, "vmlinuz"))}\nmodules = ${JSON.stringify(join(folder, "modules"))}\n`;
}

function bootstrap(tarball: string, packages: string, release = "bookworm"): void {
  if (existsSync(tarball)) return;
  mkdirSync(CACHE, { recursive: true });
  const draft = join(CACHE, "draft.tar");
  const options = ["--quiet", "--variant=essential", `--include=crun,busybox-static,e2fsprogs,libstdc++6${packages}`];
  execFileSync("mmdebstrap", [...options, release, draft], { stdio: "inherit" });
  renameSync(draft, tarball);
}

export function fetchDebian(): void {
  bootstrap(DEBIAN_TARBALL, "");
  bootstrap(SYSTEMD_TARBALL, ",systemd,systemd-sysv,dbus,sudo,passwd,uidmap,slirp4netns,nftables,iproute2,procps");
}

export function fetchDebian13(): void {
  bootstrap(DEBIAN_13_TARBALL, `${DEBIAN_13_PACKAGES},qemu-system-x86,qemu-utils,erofs-utils`, "trixie");
}

/** A Debian 13 that boots its own kernel and runs Docker. Returns its tarball. */
export function fetchDebian13Vm(): string {
  const tarball = join(CACHE, "debian-13-systemd.tar");
  const system = "systemd,systemd-sysv,udev,dbus,dbus-user-session,libpam-systemd,openssh-server,sudo,apparmor";
  bootstrap(tarball, `${DEBIAN_13_PACKAGES},${system},docker.io,docker-cli,linux-image-cloud-amd64`, "trixie");
  return tarball;
}

/** Unpacked and not installed, since the package would bring a desktop's keyring with it. */
export function fetchCredentialHelpers(): void {
  if (existsSync(CREDENTIAL_HELPERS)) return;
  const cwd = join(CACHE, "credential-helpers");
  mkdirSync(cwd, { recursive: true });
  const script = "apt-get download -qq golang-docker-credential-helpers; dpkg-deb -x ./*.deb .; rm ./*.deb";
  execFileSync("sh", ["-ec", script], { cwd, stdio: "inherit" });
}

export function prepareSeed(): void {
  // A boot is used again only by the same guest agent and driver, on the same CPU.
  const sources = ["dist/guest.cjs", ...readdirSync(VM_DRIVER).map((name) => join(VM_DRIVER, name))];
  const stamp = derivedId("seed", hostTscKhz(), ...sources.map((path) => readFileSync(path, "utf8")));
  const kept = join(SEED_HOME, "stamp");
  if (existsSync(kept) && readFileSync(kept, "utf8") === stamp) return;
  rmSync(SEED_HOME, { recursive: true, force: true });
  mkdirSync(SEED_HOME);
  writeFileSync(join(SEED_HOME, "hostler.toml"), `[sandbox]\npool = 0\n${kernelSettings()}`);
  try {
    hostler(SEED_HOME, "run", "--vm", "--net", "none", "true");
  } finally {
    hostler(SEED_HOME, "shutdown");
  }
  writeFileSync(kept, stamp);
}
