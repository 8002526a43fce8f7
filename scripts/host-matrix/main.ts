// `npm run check-hosts -- [HOST]...` tries the last commit on each kind of host, as root and as an ordinary user.
import { chmodSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "../../src/wire/errors.js";
import { DEBIAN_13_TARBALL, fetchDebian13, fetchDebian13Vm, fetchKernel, kernelFolder } from "../fixtures.js";
import { becomeRoot, requirePackages, SANDBOX_PACKAGES } from "../workbench.js";
import { type Host, placeScripts, tryInstall } from "./host.js";
import {
  cloneLastCommit,
  execute,
  fetchNode,
  fetchSharedNode,
  type Install,
  inPlace,
  installEveryWay,
  USERS,
  type User,
} from "./installs.js";
import { startNamespaceHost } from "./namespace-host.js";
import { HOST_PARTS, PACKAGE_PARTS } from "./parts.js";
import { startSystemdVm } from "./systemd-vm.js";

interface Case {
  start(): Promise<Host>;
  /** The folder with the host's `node`. */
  node: string;
  /** What each user tries from the checkout, besides what is tried everywhere. */
  extraParts?: Partial<Record<User, string[]>>;
  /** Installed packages to try as well. */
  installs?: Install[];
}

const DEFAULT_HOSTS = ["systemd", "debian-13", "shared-node", "node-20.19.0", "node-24", "node-latest"];

function prepareCase(name: string, work: string, checkout: string): Case {
  if (name === "systemd") {
    const tarball = fetchDebian13Vm();
    const scripts = readdirSync(work).flatMap((file) => (file.endsWith(".mjs") ? join(work, file) : []));
    const start = (): Promise<Host> => startSystemdVm(work, tarball, [checkout, ...scripts]);
    return { start, node: "/usr/bin", extraParts: { root: ["apparmor", "service"] } };
  }
  if (name === "debian-13") {
    fetchDebian13();
    fetchKernel();
    execute(["cp", "-rT", kernelFolder(), join(work, "kernel")]);
    const system = { tarball: DEBIAN_13_TARBALL, shown: [] };
    const start = (): Promise<Host> => startNamespaceHost({ work, system, firewall: false });
    return { start, node: "/usr/bin", extraParts: { root: ["vm"], user: ["vm"] } };
  }
  const start = (): Promise<Host> => startNamespaceHost({ work, firewall: true });
  if (name === "shared-node") return { start, node: fetchSharedNode(work) };
  const node = fetchNode(work, name.replace("node-", ""));
  return { start, node, installs: installEveryWay(work, name, node, checkout) };
}

async function runCase(name: string, work: string, checkout: string): Promise<void> {
  const { start, node, extraParts, installs = [] } = prepareCase(name, work, checkout);
  const host = await start();
  try {
    for (const user of Object.keys(USERS) as User[]) {
      const trials: [Install, string[]][] = installs.map((install) => [install, PACKAGE_PARTS]);
      trials.unshift([inPlace(checkout, node), [...HOST_PARTS, ...(extraParts?.[user] ?? [])]]);
      for (const [install, parts] of trials) {
        const title = `${name}, ${install.name}, as ${user}`;
        await tryInstall(host, install, user, parts).then(
          (said) => console.log(`ok      ${title}: ${said.join(", ")}`),
          (error: unknown) => fail(title, error),
        );
      }
    }
  } finally {
    await host.stop();
  }
}

/** The rest is still tried. */
function fail(title: string, error: unknown): void {
  console.log(`FAILED  ${title}\n${messageOf(error)}`);
  process.exitCode = 1;
}

const chosen = process.argv.length > 2 ? process.argv.slice(2) : DEFAULT_HOSTS;
const unknown = chosen.find((name) => !DEFAULT_HOSTS.includes(name) && !/^node-[\d.]+$/.test(name));
if (unknown) throw new Error(`"${unknown}" is no host; choose from ${DEFAULT_HOSTS.join(", ")}, or node-VERSION`);
becomeRoot();
await requirePackages({
  ...SANDBOX_PACKAGES,
  git: "git",
  iptables: "iptables",
  restic: "restic",
  bwrap: "bubblewrap",
  ssh: "openssh-client",
  "nats-server": "nats-server",
  openssl: "openssl",
  mmdebstrap: "mmdebstrap",
});
// Not /tmp, which is in memory on many systems, the VM among them.
const work = mkdtempSync("/var/tmp/hostler-hosts-");
chmodSync(work, 0o1777);
try {
  const checkout = cloneLastCommit(work);
  placeScripts(work);
  for (const name of chosen) await runCase(name, work, checkout).catch((error: unknown) => fail(name, error));
} finally {
  rmSync(work, { recursive: true, force: true });
}
