// `npm run check-install -- [--node VERSION]... [--only host|vm]` installs the last commit in every way, and tries each install.
import { chmodSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { messageOf } from "../../src/wire/errors.js";
import { becomeRoot, requirePackages, SANDBOX_PACKAGES } from "../workbench.js";
import { withVm } from "./in-vm.js";
import { execute, fetchNode, type Install, install, makeSources, trial, USERS, type User } from "./installs.js";

/** The oldest that package.json allows, and the current LTS. */
const NODES = ["20.19.0", "24"];

const { values } = parseArgs({
  options: { node: { type: "string", multiple: true, default: NODES }, only: { type: "string" } },
});

/** A failure is reported, and the rest is still tried. */
function attempt<T>(name: string, work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    console.log(`FAILED  ${name}\n${messageOf(error)}`);
    process.exitCode = 1;
    return undefined;
  }
}

function tryOut(installed: Install, run: (argv: string[]) => string, parts?: string[]): void {
  const cgroups = run(["stat", "-fc", "%T", "/sys/fs/cgroup"]).startsWith("cgroup2") ? "v2" : "v1";
  for (const user of Object.keys(USERS) as User[]) {
    const name = `${installed.name}, as ${user}, cgroup ${cgroups}`;
    attempt(name, () =>
      console.log(
        `ok      ${name}: ${run(trial(installed, user, parts))
          .trim()
          .replaceAll("\n", " ")}`,
      ),
    );
  }
}

if (![undefined, "host", "vm"].includes(values.only)) throw new Error("--only takes host or vm");
becomeRoot();
await requirePackages({
  ...SANDBOX_PACKAGES,
  git: "git",
  "nats-server": "nats-server",
  openssl: "openssl",
  mmdebstrap: "mmdebstrap",
});
const work = mkdtempSync(join(tmpdir(), "hostler-install-"));
chmodSync(work, 0o755);
try {
  const sources = makeSources(work);
  const forVm: Install[] = [];
  for (const version of values.node) {
    const node = fetchNode(work, version);
    for (const [kind, source] of Object.entries(sources))
      for (const scope of ["global", "local"] as const) {
        // How it was installed makes no difference to cgroups, so one way will do in the VM.
        const isForVm = kind === "pack" && scope === "global";
        if (values.only === "vm" && !isForVm) continue;
        const name = `Node ${execute([join(node, "node"), "-v"]).trim()}, ${kind}, ${scope}`;
        const installed = attempt(name, () => install(work, name, node, source, scope));
        if (installed && values.only !== "vm") tryOut(installed, execute);
        if (installed && isForVm) forVm.push(installed);
      }
  }
  // A hub uses no cgroups, and that Debian has no broker.
  if (values.only !== "host")
    withVm(work, forVm, (inside) => {
      for (const installed of forVm) tryOut(installed, inside, ["run", "sdk", "ui", "mcp"]);
    });
} finally {
  rmSync(work, { recursive: true, force: true });
}
