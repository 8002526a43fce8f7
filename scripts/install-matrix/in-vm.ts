// A Debian with cgroup v2, whatever this machine has: one of our own VMs.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { DEBIAN_TARBALL, fetchDebian, fetchKernel, kernelSettings, SYSTEMD_TARBALL } from "../fixtures.js";
import { execute, type Install } from "./installs.js";

/** Gives `use` a function that runs a command in a VM which has the installs at the same paths. */
export function withVm(work: string, installs: Install[], use: (inside: (argv: string[]) => string) => void): void {
  fetchKernel();
  fetchDebian();
  const home = join(work, "vm-host");
  mkdirSync(home);
  writeFileSync(join(home, "hostler.toml"), `[sandbox]\npool = 0\n${kernelSettings()}`);
  const hostler = ["env", `HOSTLER_HOME=${home}`, process.execPath, "dist/hostler.cjs"];
  try {
    execute([...hostler, "image", "import", DEBIAN_TARBALL, "debian"]);
    // The homes hold overlays, which cannot lie on the VM's root, itself an overlay.
    const machine = ["--vm", "--image", "debian", "--net", "none", "--memory", "2g", "--volume", `work:${work}`];
    execute([...hostler, "create", "--name", "host", ...machine]);
    const folders = installs.flatMap(({ node, project }) => [node, project]).join(" ");
    execute(["sh", "-c", `tar -cP ${folders} | "$@"`, "sh", ...hostler, "exec", "-i", "host", "tar", "-xP"]);
    // An ordinary user's containers need mount, which the smallest Debian lacks.
    const place = ["exec", "-i", "host", "install", "-m", "755", "/dev/stdin", "/usr/bin/mount"];
    execute(["sh", "-c", 'tar -xOf "$0" ./usr/bin/mount | "$@"', SYSTEMD_TARBALL, ...hostler, ...place]);
    use((argv) => execute([...hostler, "exec", "host", "--", ...argv]));
  } finally {
    execute([...hostler, "rm", "--all"]);
    execute([...hostler, "shutdown"]);
  }
}
