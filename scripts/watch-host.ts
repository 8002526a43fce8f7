// `watch-host.ts COMMAND...` runs the command, and fails if the host differs afterwards.
import { spawnSync } from "node:child_process";
import { hostChanges, hostState } from "./host-state.js";

const [program = "", ...args] = process.argv.slice(2);
const before = hostState();
const { status, error } = spawnSync(program, args, { stdio: "inherit" });
if (error) console.error(error.message);
const changes = hostChanges(before, hostState());
if (changes.length > 0) console.error(`The host was changed:\n${changes.join("\n")}`);
process.exitCode = changes.length > 0 ? 1 : (status ?? 1);
