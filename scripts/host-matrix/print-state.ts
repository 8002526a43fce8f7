// `print-state.mjs CGROUP...` prints the state of the host that it runs on, with our processes and cgroups, as JSON.
import { readdirSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { unless } from "../../src/wire/errors.js";
import { hostState } from "../host-state.js";

const GONE = ["ENOENT", "ESRCH", "ENODEV"];
const OUR_PROGRAMS = /(hostler|guest|router|doorman)\.cjs|^\S*(slirp4netns|qemu-system|restic)/;

function processes(): string[] {
  const pids = readdirSync("/proc").filter((name) => /^\d+$/.test(name));
  const commands = pids.map((pid) => unless(GONE, () => readFileSync(`/proc/${pid}/cmdline`, "utf8")) ?? "");
  return commands.filter((line) => OUR_PROGRAMS.test(line)).map((line) => `process: ${line.replaceAll("\0", " ")}`);
}

function cgroups(folder: string): string[] {
  const entries = unless(GONE, () => readdirSync(folder, { withFileTypes: true })) ?? [];
  const beneath = entries.filter((entry) => entry.isDirectory()).flatMap(({ name }) => cgroups(join(folder, name)));
  return basename(folder).startsWith("hostler-") ? [`cgroup: ${folder}`, ...beneath] : beneath;
}

console.log(JSON.stringify([...hostState(), ...processes(), ...process.argv.slice(2).flatMap(cgroups)]));
