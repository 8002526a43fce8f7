// The parts of a trial that depend on the host.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { command, DEADLINE, fetched, hostler, output } from "./trial-tools.mjs";

const { HOME, HOSTLER_HOME } = process.env;
const VERSION = `${process.version}\n`;
/** tail keeps an endless line in memory. The bound protects a host on which the limit fails. */
const HOG = 'head -c 400000000 /dev/zero | tail -n 1 > /dev/null; echo "$?"';
/** Needs the modules that a distribution keeps outside its Node. */
const USE_FETCH = 'fetch("data:,fetched").then((answer) => answer.text()).then(console.log)';
const USE_NPM =
  "cd; mkdir a b; cd a; npm init -y >&2; npm pack >&2; cd ../b; npm install --offline ../a/*.tgz >&2; ls node_modules";

function configure(text) {
  writeFileSync(join(HOSTLER_HOME, "hostler.toml"), text);
  hostler("shutdown");
}

/** A sandbox's limit holds after systemd has rewritten its cgroups, and under the next agent. */
function limit() {
  hostler("create", "--name", "small", "--image", "minimal", "--memory", "64m");
  hostler("shutdown");
  if (existsSync("/run/systemd/system")) output("systemctl", process.getuid() ? "--user" : "--system", "daemon-reload");
  assert.equal(hostler("exec", "small", "sh", "-c", HOG), "137\n");
  hostler("pause", "small");
  hostler("resume", "small");
  assert.equal(hostler("exec", "small", "echo", "alive"), "alive\n");
  hostler("rm", "small");
}

export const hostParts = {
  start() {
    assert.equal(output("npm", "start", "--silent", "--", "run", "--", "node", "-v"), VERSION);
    return `Node ${process.version}`;
  },

  doctor() {
    const rows = JSON.parse(hostler("doctor", "--json"));
    const row = (name) => rows.find((each) => each.name === name);
    for (const name of ["guest agent", "host image", "containers", "networks", "uplink", "restore tests"])
      assert.equal(row(name).status, "ok", JSON.stringify(row(name)));
    return `${row("containers").detail}; ${row("networks")
      .detail.replace(/.*?, /, "")
      .replace(/, as .*/, "")}`;
  },

  images() {
    assert.equal(hostler("run", "--image", "minimal", "echo", "hi"), "hi\n");
    for (const image of ["host", "base"])
      assert.equal(hostler("run", "--image", image, "node", "-e", USE_FETCH), "fetched\n");
    const hasNpm = existsSync(join(process.execPath, "../npm"));
    if (hasNpm) assert.equal(hostler("run", "--image", "base", "sh", "-ec", USE_NPM), "a\n");
  },

  limit,

  async port() {
    const mounts = () => readFileSync("/proc/self/mountinfo", "utf8");
    const before = mounts();
    hostler("create", "--name", "web", "--image", "minimal", "--publish", "18080:80");
    hostler("exec", "web", "sh", "-c", "echo served > /srv/index.html; httpd -h /srv > /dev/null 2>&1");
    assert.equal(await fetched("http://127.0.0.1:18080/"), "served\n");
    assert.equal(mounts(), before);
    hostler("rm", "web");
  },

  backup() {
    const save = join(HOME, "server/save");
    for (const folder of ["server", "backups"]) mkdirSync(join(HOME, folder));
    writeFileSync(save, "precious");
    configure(`[[storage]]
      id = "disk"
      path = "${HOME}/backups"

      [[instance]]
      id = "server"
      root = "${HOME}/server"
      executable = "sleep"
      args = ["100000"]
      state = "running"
      health = "grep precious save"
      backup = { storage = "disk" }`);
    hostler("backup", "server");
    hostler("restore-test", "server");
    rmSync(save);
    hostler("restore", "server", "--yes");
    assert.equal(readFileSync(save, "utf8"), "precious");
    configure("");
    hostler("rm", "--yes", "server");
  },

  vm() {
    const kernel = join(HOME, "../kernel");
    configure(`[sandbox]\npool = 0\n[vm]\nkernel = "${kernel}/vmlinuz"\nmodules = "${kernel}/modules"`);
    hostler("create", "--name", "vm", "--vm");
    hostler("exec", "vm", "sh", "-c", "echo kept > /dev/shm/note");
    hostler("pause", "vm");
    hostler("resume", "vm");
    assert.equal(hostler("exec", "vm", "cat", "/dev/shm/note"), "kept\n");
    return /QEMU \S+ version \S+/.exec(output("qemu-system-x86_64", "--version"))[0].replace(" emulator version", "");
  },

  /** The profile loads, and reaches the tools that the agent starts. */
  apparmor() {
    hostler("setup", "apparmor", "--yes");
    const label = 'child_process.spawnSync("cat", ["/proc/self/attr/current"], { stdio: "inherit" }).status';
    assert.match(output(process.execPath, "-e", label), /^hostler-\w+ \(unconfined\)/);
  },

  service() {
    hostler("rm", "--all");
    hostler("shutdown");
    delete process.env.HOSTLER_HOME;
    try {
      hostler("service", "install");
      limit();
    } finally {
      spawnSync(command, ["rm", "--all"], DEADLINE);
      spawnSync(command, ["service", "uninstall"], DEADLINE);
      process.env.HOSTLER_HOME = HOSTLER_HOME;
    }
  },
};
