// The guest agent's entry point. It runs as PID 1 of a container or VM, or on the host as the keeper of a server.
import { access, writeSync } from "node:fs";
import { becomeKeeper } from "../linux/system.js";
import { unless } from "../wire/errors.js";
import type { GuestBoot } from "../wire/guest-boot.js";
import { containerMachine } from "./container.js";
import { Pressure } from "./exec/pressure.js";
import { runTrampoline, TRAMPOLINE_ARGUMENT } from "./exec/rlimits.js";
import { GuestAgent } from "./guest-agent.js";
import { keeperMachine } from "./keeper.js";
import { vmMachine } from "./vm.js";

const argument = process.argv[2] ?? "";
if (argument === TRAMPOLINE_ARGUMENT) runTrampoline();
if (argument === "--check") {
  becomeKeeper();
  writeSync(1, process.version);
  process.exit(0);
}
const boot = JSON.parse(argument) as GuestBoot;

becomeKeeper();
process.umask(0o022);
// Left to Node, the first two would end us and the third would open a debugger to the sandbox.
for (const signal of ["SIGINT", "SIGTERM", "SIGUSR1"]) process.on(signal, () => {});
// Starts the thread pool now. At the process limit it could not start, and libuv would abort.
access("/", () => {});

const machines = { container: containerMachine, vm: vmMachine, keeper: keeperMachine };
new GuestAgent(machines[boot.machine](), new Pressure(boot)).start();

// From here on, a fault in serving one request must not take every process in the sandbox with it.
process.on("uncaughtException", (error) => {
  unless(["EPIPE", "EAGAIN", "EIO", "ECONNRESET"], () => writeSync(2, `guest agent: ${error.stack}\n`));
});
