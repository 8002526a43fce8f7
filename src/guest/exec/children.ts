import { type ExitStatus, reap } from "../../linux/spawn.js";
import { limits } from "../../wire/limits.js";
import type { ListedProcess, Payload } from "../../wire/messages.js";
import type { Defaults } from "../defaults.js";
import type { Stream } from "../stream.js";
import { Child, type Epitaph } from "./child.js";
import type { Failure } from "./failure.js";
import { type ExecRequest, launch } from "./launch.js";
import type { Pressure } from "./pressure.js";
import type { Stdio } from "./stdio.js";

/** How long the kernel gets to free the process slots of a session that we killed. */
const RELIEF_MS = 200;

/** The commands that the host has started, and the reaping of every other process that falls to us. */
export class Children {
  /** Oldest first: the running ones, and the last few whose output nobody collected. */
  readonly #known = new Set<Child>();
  /** Of those that are no longer known, oldest first. */
  readonly #epitaphs: Epitaph[] = [];
  readonly #awaitingExit = new Map<number, (status: ExitStatus) => void>();
  #relieving = false;
  /** When a command last ended, by the wall clock and by one that is never set. */
  lastExit: { at: number; uptime: number } | undefined;

  constructor(
    private readonly defaults: Defaults,
    private readonly pressure: Pressure,
  ) {
    process.on("SIGCHLD", () => this.#reap());
  }

  exec(request: ExecRequest, stream: Stream): void {
    this.#relieve();
    if (!this.#relieving) {
      this.#start(request, stream);
      return;
    }
    const early: Parameters<NonNullable<Stream["listener"]["message"]>>[] = [];
    stream.listener = { message: (...delivery) => early.push(delivery) };
    setTimeout(() => {
      stream.listener = { message: (_message, consumed) => consumed() };
      if (stream.open) this.#start(request, stream);
      for (const delivery of early) stream.listener.message?.(...delivery);
    }, RELIEF_MS);
  }

  attach({ pid, tag, output, offset, paces, unread }: Payload<"hostler.process.attach">, stream: Stream): void {
    const matches = (known: Epitaph["started"]): boolean => (tag ? known.tag === tag : known.pid === pid);
    const child = [...this.#known].findLast(matches);
    const epitaph = unread ? this.#epitaphs.findLast(({ started }) => matches(started)) : undefined;
    const message = `the sandbox has no process with ${tag ? `tag "${tag}"` : `pid ${pid}`}`;
    if (child)
      child.attach(stream, { output, offset: Math.max(offset, unread ? child.unreadFrom : 0), paces, owner: false });
    else if (epitaph) {
      stream.send("core.exec.started", epitaph.started);
      stream.send("core.exec.exited", epitaph.exit);
    } else stream.send("core.exec.failed", { kind: "not_found", message, stage: "attach" });
  }

  /** For the guest agent's own commands. The caller must take over `stdio`. */
  runUnlisted(
    [cmd = "", ...args]: string[],
    env: string[],
  ): { pid: number; stdio: Stdio; exited: Promise<ExitStatus> } | Failure {
    const request = { cmd, args, env, tty: false, rows: 0, cols: 0, rlimits: [], stdin: false, output: true };
    const launched = launch(request, this.defaults);
    if ("kind" in launched) return launched;
    return { ...launched, exited: new Promise((resolve) => this.#awaitingExit.set(launched.pid, resolve)) };
  }

  list(withEnv = false): ListedProcess[] {
    return [...this.#known].map((child) => child.describe(withEnv));
  }

  #start(request: ExecRequest, stream: Stream): void {
    if (request.tag && [...this.#known].some(({ tag, running }) => running && tag === request.tag)) {
      const message = `a running process already has the tag "${request.tag}"; choose another`;
      stream.send("core.exec.failed", { kind: "other", message, stage: "tag" });
      return;
    }
    const before = this.pressure.tally();
    const launched = launch(request, this.defaults);
    if ("kind" in launched) {
      stream.send("core.exec.failed", { errno: null, errno_name: null, stage: null, ...launched });
      return;
    }
    const child: Child = new Child(launched.pid, request, launched.stdio, (collected) =>
      this.#retire(child, collected),
    );
    this.#known.add(child);
    this.#awaitingExit.set(child.pid, (status) => child.exited(status, () => this.pressure.explain(before, status)));
    child.attach(stream, { output: request.output, offset: 0, paces: true, owner: true });
  }

  #reap(): void {
    for (const [pid, status] of reap()) {
      const report = this.#awaitingExit.get(pid);
      this.#awaitingExit.delete(pid);
      if (report && status.code !== 0) this.#relieve();
      report?.(status);
    }
  }

  #relieve(): void {
    if (!this.pressure.relieve((session) => this.#awaitingExit.has(session))) return;
    this.#relieving = true;
    setTimeout(() => {
      this.#relieving = false;
    }, RELIEF_MS);
  }

  #retire(child: Child, collected: boolean): void {
    this.lastExit = { at: Date.now(), uptime: process.uptime() };
    if (collected || !child.tag) this.#forget(child);
    const finished = [...this.#known].filter(({ running }) => !running);
    for (const old of finished.slice(0, -limits.finishedProcesses)) this.#forget(old);
  }

  #forget(child: Child): void {
    const { epitaph } = child;
    if (!this.#known.delete(child) || !epitaph) return;
    if (this.#epitaphs.push(epitaph) <= limits.rememberedExits) return;
    // A success is the least worth knowing of, so a run of them does not push out the one failure.
    const oldestSuccess = this.#epitaphs.slice(0, -limits.finishedProcesses).findIndex(({ exit }) => exit.code === 0);
    this.#epitaphs.splice(Math.max(0, oldestSuccess), 1);
  }
}
