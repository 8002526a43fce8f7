// A run gets namespaces and a cgroup of its own. It can then tell all that it leaves, and none of that outlives it.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { getPriority } from "node:os";
import { join } from "node:path";
import { inCgroups, isolated } from "../scripts/workbench.js";
import { Cgroup } from "../src/linux/cgroup.js";
import { findCgroupBase } from "../src/linux/cgroup-layout.js";
import { randomId } from "../src/wire/names.js";

/** On cgroup v2 a process cannot be in one that has children, so the agent puts its workloads beside this. */
const LEAF = "run";
/** The shell stays, as the PID 1 that reaps what a killed agent orphans. */
const STAY = ["sh", "-c", '"$@"; exit $?', "sh"];

/** `argv` is told the cgroup's directories. About `busy` processes will want the CPU. Resolves with its exit code. */
export async function runEnclosed(busy: number, argv: (cgroups: string[]) => string[]): Promise<number> {
  const { paths } = Cgroup.beneath(findCgroupBase(), `soak-${randomId()}`);
  const roots = [...new Set(Object.values(paths.controllers))];
  if (roots.length === 0) throw new Error('the soak needs a cgroup that it can write; see "hostler doctor"');
  const leaves = roots.map((root) => join(root, LEAF));
  for (const leaf of leaves) mkdirSync(leaf, { recursive: true });
  // It weighs as much as that many processes of our niceness, which would otherwise count only within it.
  const [file, usual] = paths.version === 2 ? (["cpu.weight", 100] as const) : (["cpu.shares", 1024] as const);
  if (paths.controllers.cpu)
    writeFileSync(join(paths.controllers.cpu, file), `${Math.ceil((busy * usual) / 1.25 ** getPriority())}`);

  const enclosed = isolated([...STAY, ...argv(roots)], ["--pid", "--mount-proc", "--kill-child"]);
  const [program = "", ...args] = inCgroups(leaves, enclosed);
  const child = spawn(program, args, { stdio: "inherit" });
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => child.kill("SIGKILL"));
  const [code] = await once(child, "exit");
  await removeCgroups(roots);
  return code ?? 1;
}

/** The deepest first, with whatever is in them. */
export async function removeCgroups(roots: string[], keepOwn = false): Promise<void> {
  const beneath = (directory: string): string[] => [
    ...readdirSync(directory, { withFileTypes: true }).flatMap((entry) =>
      entry.isDirectory() ? beneath(join(directory, entry.name)) : [],
    ),
    directory,
  ];
  const isOwn = (directory: string): boolean => roots.some((root) => [root, join(root, LEAF)].includes(directory));
  const all = roots.flatMap(beneath).filter((directory) => !(keepOwn && isOwn(directory)));
  // On v1 a frozen process does not die until it thaws.
  for (const state of all.map((directory) => join(directory, "freezer.state")).filter(existsSync))
    writeFileSync(state, "THAWED");
  for (const directory of all) await new Cgroup({ version: 1, controllers: {}, everywhere: [directory] }).destroy();
}
