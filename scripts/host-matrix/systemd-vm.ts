// A whole Debian in a VM: its own kernel, systemd, cgroup v2, AppArmor and Docker. Users log in by SSH.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { until } from "../../src/wire/deadline.js";
import { isolated } from "../workbench.js";
import { type Host, outputOf } from "./host.js";

const BOOT_MS = 20 * 60_000;
const LOGINS = { root: "root", user: "tester" };
const SSH_PORT = 2222;

/** Both linger, so that their runtime folders are mounted before the host's state is first taken. */
const ACCOUNTS = `useradd --create-home --password '*' ${LOGINS.user}
  mkdir -p /var/lib/systemd/linger; touch /var/lib/systemd/linger/root /var/lib/systemd/linger/${LOGINS.user}
  systemctl enable --quiet systemd-networkd; systemctl mask --quiet serial-getty@ttyS0 getty@tty1 getty-static`;

/** A container of Docker's own gives the host rules, mounts and an interface that must survive us. */
const START_BYSTANDER = `systemctl is-system-running --wait
  tar -C /usr -c bin/busybox | docker import - bystander
  docker run --detach --publish 8000:80 bystander /bin/busybox httpd -f -p 80`;

/** `copied` are the files and folders in `work` that it gets. */
export async function startSystemdVm(work: string, tarball: string, copied: string[]): Promise<Host> {
  const root = join(work, "vm-root");
  const key = join(work, "vm-key");
  const disk = join(work, "vm.img");
  await outputOf(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key]);
  await makeRoot(root, tarball, readFileSync(`${key}.pub`, "utf8"));
  await outputOf(["install", "--directory", "--mode=1777", join(root, work)]);
  await outputOf(["cp", "--archive", ...copied, join(root, work)]);
  await outputOf(["mkfs.ext4", "-q", "-d", root, disk, "30G"]);

  const [program = "", ...args] = isolated(qemuCommand(root, disk, join(work, "vm-console.log")));
  const qemu = spawn(program, args, { stdio: ["ignore", "inherit", "inherit"] });
  const closed = once(qemu, "close");
  const options = ["StrictHostKeyChecking=no", "UserKnownHostsFile=/dev/null", "LogLevel=error", "BatchMode=yes"];
  const ssh = ["ssh", "-n", "-F", "none", "-i", key, "-p", `${SSH_PORT}`, ...options.map((option) => `-o${option}`)];
  const host: Host = {
    work,
    cgroups: ["/sys/fs/cgroup"],
    run: async (user, argv) => {
      if (qemu.exitCode !== null || qemu.signalCode !== null) throw new Error("QEMU has ended; see above");
      return outputOf([
        "nsenter",
        `--target=${qemu.pid}`,
        "--net",
        ...ssh,
        `${LOGINS[user]}@127.0.0.1`,
        ...argv.map(quoted),
      ]);
    },
    stop: async () => {
      qemu.kill("SIGKILL");
      await closed;
    },
  };
  try {
    await until({ ms: BOOT_MS, waitingFor: "the VM to boot" }, () => {
      if (qemu.exitCode !== null) throw new Error("QEMU ended; see above");
      // Until QEMU runs, its process may still be in the machine's network.
      const isQemu = readFileSync(`/proc/${qemu.pid}/comm`, "utf8").startsWith("qemu");
      return (
        isQemu &&
        host.run("user", ["true"]).then(
          () => true,
          () => false,
        )
      );
    });
    await host.run("root", ["sh", "-ec", START_BYSTANDER]);
    return host;
  } catch (error) {
    await host.stop();
    throw error;
  }
}

async function makeRoot(root: string, tarball: string, publicKey: string): Promise<void> {
  mkdirSync(root);
  await outputOf(["tar", "--extract", "--numeric-owner", "--file", tarball, "--directory", root]);
  const files = {
    "etc/ssh/trial_keys": publicKey,
    "etc/ssh/sshd_config.d/trial.conf": "AuthorizedKeysFile /etc/ssh/trial_keys\nPerSourcePenalties no\n",
    "etc/systemd/network/card.network":
      "[Match]\nDriver=virtio_net\n[Network]\nAddress=10.0.2.15/24\nIPv6AcceptRA=no\n",
    // An emulated machine is slow to start its services.
    "etc/systemd/system.conf.d/slow.conf": "[Manager]\nDefaultTimeoutStartSec=10min\n",
  };
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  }
  await outputOf(["chroot", root, "sh", "-ec", ACCOUNTS]);
}

function qemuCommand(root: string, disk: string, log: string): string[] {
  const canVirtualise = /\b(vmx|svm)\b/.test(readFileSync("/proc/cpuinfo", "utf8"));
  return [
    ...["qemu-system-x86_64", "-nodefaults", "-no-reboot", "-display", "none", "-serial", `file:${log}`],
    ...[...(canVirtualise ? ["-accel", "kvm"] : []), "-accel", "tcg", "-cpu", "max,la57=off", "-m", "4G"],
    ...["-kernel", join(root, "vmlinuz"), "-initrd", join(root, "initrd.img")],
    // With Node at the same address each time, the emulator translates its code only once.
    ...["-append", "root=/dev/vda rw console=ttyS0 cryptomgr.notests mitigations=off norandmaps"],
    ...["-drive", `file=${disk},format=raw,if=virtio,cache=unsafe`, "-device", "virtio-rng-pci"],
    ...["-nic", `user,model=virtio-net-pci,restrict=on,hostfwd=tcp:127.0.0.1:${SSH_PORT}-:22`],
  ];
}

/** ssh hands its command to a shell. */
function quoted(word: string): string {
  return `'${word.replaceAll("'", "'\\''")}'`;
}
