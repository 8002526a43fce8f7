// posix_spawn cannot set resource limits, and setting them from outside would race with the program. So a command
// with limits starts as a second copy of the guest agent, which limits itself and then becomes the program.
import { closeSync, readFileSync, writeSync } from "node:fs";
import { keepAcrossExec, memoryFile } from "../../linux/descriptors.js";
import { becomeProgram, type Program, RLIMIT_NAMES, setOwnLimit } from "../../linux/spawn.js";
import { errnoOf, messageOf } from "../../wire/errors.js";
import type { Payload } from "../../wire/messages.js";

export const TRAMPOLINE_ARGUMENT = "--limited-exec";
const ORDERS_FD = 3;

type Rlimits = Payload<"core.exec.request">["rlimits"];

interface Orders {
  program: Program;
  limits: [name: string, soft: string, hard: string][];
}

export function rlimitProblem(rlimits: Rlimits): string | undefined {
  const inverted = rlimits.find(({ soft, hard }) => soft > hard);
  return inverted && `the soft limit of "${inverted.resource}" is above its hard limit`;
}

/** What to spawn instead of `program`. `orders` becomes its fourth descriptor, and is the caller's to close. */
export function throughTrampoline(program: Program, rlimits: Rlimits): Program & { orders: number } {
  const known = rlimits.filter(({ resource }) => RLIMIT_NAMES.includes(resource));
  const orders: Orders = { program, limits: known.map(({ resource, soft, hard }) => [resource, `${soft}`, `${hard}`]) };
  // Our own command line, less its last argument and the terminator after it.
  const self = readFileSync("/proc/self/cmdline", "utf8").split("\0").slice(0, -2);
  const argv = [...self, TRAMPOLINE_ARGUMENT];
  return { path: self[0] ?? "", argv, env: [], orders: memoryFile(JSON.stringify(orders)) };
}

export function runTrampoline(): never {
  const { program, limits } = JSON.parse(readFileSync(ORDERS_FD, "utf8")) as Orders;
  closeSync(ORDERS_FD);
  for (const fd of [0, 1, 2]) keepAcrossExec(fd);
  try {
    return becomeProgram(program, () => {
      for (const [name, soft, hard] of limits) setOwnLimit(name, BigInt(soft), BigInt(hard));
    });
  } catch (error) {
    writeSync(2, `cannot run "${program.argv[0]}" under its limits: ${messageOf(error)}\n`);
    return process.exit(errnoOf(error) === "ENOENT" ? 127 : 126);
  }
}
