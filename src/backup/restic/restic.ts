import type { ChildProcess, StdioOptions } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { requireTools } from "../../linux/packages.js";
import { killSession } from "../../linux/processes.js";
import { startTool } from "../../linux/tool.js";
import { Gatherer } from "../../wire/bytes.js";
import { deferred, onAbort, within } from "../../wire/deadline.js";
import { type ErrorCode, HostlerError } from "../../wire/errors.js";
import { formatBytes, limits } from "../../wire/limits.js";
import { INHERITED_LOCATION } from "../stores/folder.js";
import { sshRefusal } from "../stores/ssh.js";
import type { Store } from "../stores/store.js";
import type { Workshop } from "../workshop.js";
import { type Complaint, parseComplaint, splitLines } from "./output.js";
import { StallWatch } from "./stall.js";

/** How long an interrupted restic has to remove its lock. */
const GRACE_MS = 10_000;
const KEPT_LINES = 12;
/** restic would repeat these for minutes, while a server waits for its backup to end. */
const HOPELESS = /^Save\(.*retrying.*?: (.*(read-only file system|permission denied|no space left on device))/;
/** The same goes for a file of data that is gone. Only a new backup can do without it. */
const LOST_DATA = /^Load\(<data\/.*retrying.*?: (.*(no such file or directory|does not exist))/;
export const WRONG_PASSWORD = "wrong password or no key found";

export interface Call {
  /** Completes "could not …". */
  purpose: string;
  signal: AbortSignal;
  asGuest?: boolean | undefined;
  /** An error from either of these interrupts restic, and becomes that of the call. */
  onOutput?(chunk: Buffer): void;
  onComplaint?(complaint: Complaint): void;
}

export interface Outcome {
  code: number;
  /** The end of the standard error. */
  said: string;
}

/** Runs restic on one repository. */
export class Restic {
  constructor(
    readonly target: string,
    readonly store: Store,
    readonly password: string,
    readonly workshop: Workshop,
  ) {}

  /** Its standard output, if it succeeds. */
  async output(args: string[], call: Call): Promise<Buffer> {
    const whole = new Gatherer();
    const onOutput = (chunk: Buffer): void => {
      if (whole.length + chunk.length > limits.unaryBytes) {
        const limit = formatBytes(limits.unaryBytes);
        throw new HostlerError("limit_exceeded", `could not ${call.purpose}: it is over the ${limit} limit`);
      }
      whole.add(chunk);
    };
    this.requireSuccess(await this.run(args, { ...call, onOutput }), call);
    return whole.bytes;
  }

  run(args: string[], call: Call): Promise<Outcome> {
    requireTools("backups", ["restic", "setpriv"]);
    return this.workshop.withScratch(async (cwd) => {
      const access = await this.store.access(cwd, call.signal);
      try {
        const argv = await this.workshop.command(["restic", ...(access.options ?? []), ...args], call.asGuest);
        const env = {
          ...access.env,
          RESTIC_REPOSITORY: access.location,
          RESTIC_PASSWORD: this.password,
          RESTIC_CACHE_DIR: join(this.workshop.directory, "cache"),
          RESTIC_PROGRESS_FPS: "4",
          TMPDIR: cwd,
        };
        const stdio: StdioOptions = ["ignore", "pipe", "pipe", access.descriptor ?? "ignore"];
        const child = startTool(argv, stdio, { purpose: call.purpose, cwd, env, cleanEnvironment: true });
        return await this.#attend(child, call, args[0] === "backup" ? [HOPELESS] : [HOPELESS, LOST_DATA]);
      } finally {
        await access.close?.();
      }
    });
  }

  requireSuccess({ code, said }: Outcome, { purpose }: Pick<Call, "purpose">): void {
    if (code !== 0) throw this.failure(said || `restic ended with code ${code}`, purpose);
  }

  failure(said: string, purpose: string): HostlerError {
    const { target, store } = this;
    const because = (code: ErrorCode, advice = ""): HostlerError =>
      new HostlerError(code, `could not ${purpose} on "${target}": ${said.replaceAll("\n", "; ")}${advice}`);
    if (said.includes(WRONG_PASSWORD)) return foreignRepository(target, store);
    if (/no space left on device|quota exceeded/i.test(said))
      return because("capacity_unavailable", "; free some space");
    const refusal = sshRefusal(target, said, this.workshop.directory);
    const isLost = /ssh command exited|connection (lost|refused|reset)|read-only file system/i.test(said);
    return (
      refusal ?? (isLost ? because("capacity_unavailable", `; check ${store.address}`) : because("internal_error"))
    );
  }

  async #attend(child: ChildProcess, call: Call, fatal: RegExp[]): Promise<Outcome> {
    const ended = once(child, "close");
    const { pid } = child;
    if (pid === undefined) await ended;
    const trouble = deferred<never>();
    const lines: string[] = [];
    const { stallMs } = this.workshop.patience;
    const watch = new StallWatch(pid ?? 0, stallMs, () => {
      const cause = `nothing has moved for ${stallMs / 1000} s; check ${this.store.address}`;
      trouble.reject(new HostlerError("timeout", `could not ${call.purpose} on "${this.target}": ${cause}`));
    });
    const listening = (listener: Call["onOutput"]) => (chunk: Buffer) => {
      watch.printed(chunk.length);
      try {
        listener?.(chunk);
      } catch (error) {
        trouble.reject(error);
      }
    };
    const complain = (line: string): void => {
      const complaint = parseComplaint(line.replaceAll(INHERITED_LOCATION, () => this.store.address));
      const text = complaint.text.trim().slice(0, 400);
      if (!text) return;
      if (!lines.includes(text) && lines.push(text) > KEPT_LINES) lines.shift();
      const hopeless = fatal.map((pattern) => pattern.exec(complaint.text)?.[1]).find(Boolean);
      if (hopeless) throw this.failure(hopeless, call.purpose);
      call.onComplaint?.(complaint);
    };
    child.stdout?.on("data", listening(call.onOutput));
    child.stderr?.on("data", listening(splitLines(complain)));
    const stopListening = onAbort(call.signal, trouble.reject);
    try {
      await Promise.race([trouble.promise, ended]);
      return { code: child.exitCode ?? -1, said: lines.join("\n") };
    } catch (error) {
      await interrupt(child, ended);
      throw error;
    } finally {
      watch.stop();
      stopListening();
    }
  }
}

/** Only restic gets the signal, since it needs its ssh to remove the lock. */
async function interrupt(child: ChildProcess, ended: Promise<unknown>): Promise<void> {
  const wait = (): Promise<unknown> => within({ ms: GRACE_MS, waitingFor: "restic to end" }, ended).catch(() => {});
  child.kill("SIGINT");
  await wait();
  if (child.pid) killSession(child.pid);
  await wait();
}

export function foreignRepository(target: string, { address }: Store): HostlerError {
  const wayOut = "run `hostler recover` with that machine's recovery code, or give the storage another path";
  return new HostlerError("conflict", `the repository on "${target}" (${address}) is another machine's; ${wayOut}`);
}
