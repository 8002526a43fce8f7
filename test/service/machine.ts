// A Debian with systemd as PID 1, in namespaces of its own. Its cgroups are of the same version as this machine's.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import {
  copyFileSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmdirSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { pipeline } from "node:stream";
import { SYSTEMD_TARBALL } from "../../scripts/fixtures.js";
import { findCgroupBase } from "../../src/linux/cgroup-layout.js";
import { sendSignal } from "../../src/linux/processes.js";
import { tailOf } from "../../src/linux/tool.js";
import { until } from "../../src/wire/deadline.js";
import { capture } from "../support/agent.js";

/** Units that would reach beyond the container, or only take time. */
const MASKED =
  `systemd-sysctl.service systemd-binfmt.service proc-sys-fs-binfmt_misc.automount systemd-modules-load.service
  systemd-pstore.service systemd-random-seed.service modprobe@.service e2scrub_reap.service timers.target getty.target
  dev-hugepages.mount sys-fs-fuse-connections.mount sys-kernel-config.mount sys-kernel-debug.mount
  sys-kernel-tracing.mount systemd-logind.service`.split(/\s+/);

// The checkout's node_modules may be a link to somewhere else.
// The kernel lets a sandbox mount a /proc only where one is fully visible, hence the second.
// Without CAP_SYS_BOOT, systemd powers off by exiting, and asks nothing of the kernel that it shares with us.
const BOOT = `set -e; mount --rbind "$ROOT" "$ROOT"; cd "$ROOT"
  mount -o bind,ro "$CHECKOUT" root/checkout; mkdir -p ".$MODULES"; mount -o bind,ro "$MODULES" ".$MODULES"
  mount -t proc proc proc; mount -t proc proc .proc; mount -o bind,ro proc/sys proc/sys
  mount --bind .proc/sys/net proc/sys/net
  cat /proc/sys/kernel/random/uuid > .boot_id; mount --bind .boot_id proc/sys/kernel/random/boot_id
  mount -t sysfs -o ro sysfs sys
  mount -t tmpfs -o mode=755 tmpfs dev; cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty dev
  mkdir dev/pts dev/net; mknod -m 666 dev/net/tun c 10 200
  mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts; ln -s pts/ptmx dev/ptmx
  eval "$CGROUP_MOUNTS"
  pivot_root . mnt; umount -l /mnt
  exec env -i container=other setpriv --bounding-set=-sys_boot,-sys_time,-sys_module,-sys_rawio /sbin/init`;

function cgroupMounts() {
  const rows = readFileSync("/proc/self/mounts", "utf8").matchAll(/^\S+ \/(sys\/fs\/cgroup\S*) (\S+) (\S+)/gm);
  return [...rows].map(([, path, type, all]) => {
    const options = type === "cgroup2" ? "rw" : all.replace(/^ro/, "rw").replace(/,release_agent=[^,]*/, "");
    return `mkdir -p ${path}; mount -t ${type} -o ${options} ${type} ${path}`;
  });
}

function removeCgroup(path) {
  for (const entry of readdirSync(path, { withFileTypes: true }))
    if (entry.isDirectory()) removeCgroup(join(path, entry.name));
  rmdirSync(path);
}

export class Machine {
  root = mkdtempSync(join(tmpdir(), "hostler-systemd-"));
  #cgroups = findCgroupBase().everywhere.map((base) => join(base, basename(this.root)));
  #child;
  #init;
  #ended;
  #relay = createServer({ allowHalfOpen: true });

  constructor() {
    execFileSync("tar", ["-xf", SYSTEMD_TARBALL, "-C", this.root, "--exclude=./usr/share/[dlm][oa][cn]*"]);
    for (const unit of MASKED) symlinkSync("/dev/null", join(this.root, "etc/systemd/system", unit));
    for (const folder of [".proc", "root/checkout", "root/.nvm", "var/log/journal"])
      mkdirSync(join(this.root, folder), { recursive: true });
    copyFileSync(process.execPath, join(this.root, "root/.nvm/node"));
    this.write("/usr/local/bin/hostler", '#!/bin/sh\nexec /root/.nvm/node /root/checkout/dist/hostler.cjs "$@"', 0o755);
  }

  write(path, text, mode = 0o644) {
    mkdirSync(dirname(join(this.root, path)), { recursive: true });
    writeFileSync(join(this.root, path), text, { mode });
  }

  async boot() {
    for (const cgroup of this.#cgroups) mkdirSync(cgroup);
    // A v1 cpuset takes no process until it has been given processors, and systemd has no use for it.
    const enter = this.#cgroups
      .filter((path) => !path.includes("cpuset"))
      .map((path) => `echo $$ > ${path}/cgroup.procs;`);
    const unshare = "unshare --pid --mount --net --uts --ipc --fork --kill-child";
    const env = {
      ...{ PATH: process.env.PATH, ROOT: this.root, BOOT, CGROUP_MOUNTS: cgroupMounts().join("\n") },
      ...{ CHECKOUT: process.cwd(), MODULES: realpathSync("node_modules") },
    };
    // Only PID 1 goes in: on v2, a process left at the top would keep the controllers from systemd.
    const script = `${enter.join("")} exec unshare --cgroup sh -c "$BOOT"`;
    this.#child = spawn("setpriv", ["--pdeathsig=KILL", ...unshare.split(" "), "sh", "-ec", script], {
      env,
      stdio: ["ignore", "ignore", "pipe"],
    });
    this.#ended = once(this.#child, "exit");
    const [{ pid }, said] = [this.#child, tailOf(this.#child.stderr)];
    await until({ ms: 60_000, waitingFor: "systemd to boot" }, async () => {
      if (this.#child.exitCode !== null) throw new Error(`the machine did not boot: ${said()}`);
      this.#init = readFileSync(`/proc/${pid}/task/${pid}/children`, "latin1").trim();
      // Before that, a command would run in this machine's root.
      if (!this.#init || readFileSync(`/proc/${this.#init}/comm`, "latin1") !== "systemd\n") return false;
      return /^(running|degraded)/.test(await this.run("systemctl is-system-running --wait"));
    });
  }

  /** All that it printed, and its exit code unless that is 0. */
  async run(script) {
    const argv = ["nsenter", "--all", `--target=${this.#init}`, "sh", "-c", `exec 2>&1; ${script}`];
    const { stdout, code } = await capture(argv, { env: { PATH: "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin" } });
    return `${stdout}${code ? `exit ${code}` : ""}`.trim();
  }

  /** Until it goes down, that port of its loopback leads to the same one of ours. It takes one port. */
  async forward(port) {
    this.#relay.on("connection", (socket) => {
      // Half open, or a server that hangs up would take with it what the client has not read yet.
      pipeline(socket, connect({ port, host: "127.0.0.1", allowHalfOpen: true }), socket, () => {});
    });
    await once(this.#relay.listen(join(this.root, "relay.sock")), "listening");
    const listen = `--socket-property=ListenStream=127.0.0.1:${port}`;
    await this.run(`systemd-run ${listen} /lib/systemd/systemd-socket-proxyd /relay.sock`);
  }

  async shutDown() {
    await this.run("systemctl poweroff --no-block");
    await this.#clearUp();
  }

  async cutPower() {
    if (this.#ended) sendSignal(Number(this.#init) || this.#child.pid, "SIGKILL");
    await this.#clearUp();
  }

  async dispose() {
    this.#relay.close();
    await this.cutPower();
    rmSync(this.root, { recursive: true, force: true });
  }

  async #clearUp() {
    if (!this.#ended) return;
    await this.#ended;
    [this.#ended, this.#init] = [];
    for (const cgroup of this.#cgroups) removeCgroup(cgroup);
  }
}
