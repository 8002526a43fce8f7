import type { Folders, Swap } from "../core/data/archive.js";
import { awaitTool, locate, startTool, tailOf, toolFailure } from "../linux/tool.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import { type ErrorCode, HostlerError } from "../wire/errors.js";
import { KiB } from "../wire/limits.js";

/** Time for a slow disk to take all the new data, and to delete all the old. */
const TIMEOUT_MS = 6 * 3_600_000;

export interface SwapRequest {
  swap: Swap;
  /** Its process id. */
  agent: number;
}

export interface SwapFailure {
  code: ErrorCode;
  message: string;
}

export interface FolderSwapsOptions {
  /** The bundle of swap-main.ts. */
  program: string;
  ids: UserNamespace;
}

/** Runs each swap in a child, which can enter the sandboxes' user namespace and may block for as long as it takes. */
export class FolderSwaps implements Folders {
  constructor(private readonly options: FolderSwapsOptions) {}

  async swap(swap: Swap, asGuest: boolean): Promise<void> {
    const { program, ids } = this.options;
    const purpose = `put the restored files into ${swap.live}`;
    // Innermost, since a change of credentials cancels the signal.
    const mortal = [locate("setpriv", purpose), "--pdeathsig=KILL", "--", process.execPath, program];
    const argv = asGuest && !ids.privileged ? await ids.command(mortal) : mortal;
    const options = { purpose, cwd: "/", cleanEnvironment: true, timeoutMs: TIMEOUT_MS };
    const child = startTool(argv, "pipe", options);
    const [stdout, stderr] = [tailOf(child.stdout, 64 * KiB), tailOf(child.stderr)];
    child.stdin?.on("error", () => {}).end(JSON.stringify({ swap, agent: process.pid } satisfies SwapRequest));
    const exitCode = await awaitTool(child, "close", options);
    if (exitCode === 0) return;
    if (!/^\{.*\}$/s.test(stdout())) throw toolFailure(purpose, exitCode, stderr());
    const { code, message } = JSON.parse(stdout()) as SwapFailure;
    throw new HostlerError(code, `could not ${purpose}: ${message}`);
  }
}
