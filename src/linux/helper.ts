import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { within } from "../wire/deadline.js";
import { HostlerError, isErrorCode, unless } from "../wire/errors.js";
import { HELPER_FORMAT, HELPER_MOUNTS, HELPER_PATH, type HelperReply, type HelperVerbs } from "../wire/helper.js";
import { MiB } from "../wire/limits.js";
import { sendSignal } from "./processes.js";
import { startTool, tailOf } from "./tool.js";
import { isPrivileged } from "./user-namespace.js";

/** Longer than the helper gives its own tools. */
const TIMEOUT_MS = 150_000;
const ADVICE = 'run "hostler service install" as root';

/** The way to the few things that need root. */
export class Helper {
  readonly #privileged = isPrivileged();

  /** `program` is the bundle that root runs directly. Others run the installed copy. */
  constructor(private readonly program: string) {}

  /** Where default mount points must be, if the agent may not choose. */
  get mountsDirectory(): string | undefined {
    return this.#privileged ? undefined : HELPER_MOUNTS;
  }

  async call<Verb extends keyof HelperVerbs>(
    verb: Verb,
    request: HelperVerbs[Verb]["request"],
    timeoutMs = TIMEOUT_MS,
  ): Promise<HelperVerbs[Verb]["answer"]> {
    const child = this.#start(verb);
    const [stdout, stderr] = [tailOf(child.stdout, MiB), tailOf(child.stderr)];
    child.stdin?.on("error", () => {}).end(JSON.stringify({ format: HELPER_FORMAT, ...request }));
    try {
      await within({ ms: timeoutMs, waitingFor: `the privileged helper to ${verb}` }, once(child, "close"));
    } catch (error) {
      unless(["EPERM"], () => child.pid && sendSignal(-child.pid, "SIGKILL"));
      throw error;
    }
    if (!/^\{.*\}\n$/.test(stdout())) {
      const said = stderr().trim().split("\n").at(-1) || `exit code ${child.exitCode}`;
      const advice = this.#privileged ? "" : `; ${ADVICE}`;
      throw new HostlerError("internal_error", `the privileged helper did not run (${said})${advice}`);
    }
    const reply = JSON.parse(stdout()) as HelperReply<HelperVerbs[Verb]["answer"]>;
    if ("answer" in reply) return reply.answer;
    throw new HostlerError(isErrorCode(reply.error.code) ? reply.error.code : "internal_error", reply.error.message);
  }

  #start(verb: string): ChildProcess {
    if (!this.#privileged && !existsSync(HELPER_PATH)) {
      throw new HostlerError("missing_dependency", `this needs root, and ${HELPER_PATH} is not installed; ${ADVICE}`);
    }
    const argv = this.#privileged ? [process.execPath, this.program] : ["sudo", "-n", HELPER_PATH];
    // With our environment, an agent that was itself started by sudo would pass for the user who typed that.
    return startTool([...argv, verb], "pipe", {
      purpose: "run the privileged helper",
      cleanEnvironment: true,
      cwd: "/",
    });
  }
}
