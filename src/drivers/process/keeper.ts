import { closeSync, openSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { GuestChannel } from "../../channel/channel.js";
import { Guest } from "../../channel/guest.js";
import type { Usage } from "../../core/driver.js";
import type { Housing } from "../../core/instances/command-run.js";
import type { ProcessLaunch } from "../../core/instances/spec.js";
import { GUEST_ENVIRONMENT, guestCommand, type Runtime } from "../../images/runtime.js";
import { socketWithBorrowedReads } from "../../linux/borrowed-reads.js";
import { Cgroup } from "../../linux/cgroup.js";
import type { CgroupPaths } from "../../linux/cgroup-layout.js";
import type { RecordFile } from "../../linux/durable.js";
import { bareListener } from "../../linux/listener.js";
import { measureProcesses } from "../../linux/process-tree.js";
import {
  allProcesses,
  bootId,
  identify,
  isAlive,
  killAndWait,
  killSession,
  type ProcessIdentity,
  sendSignal,
} from "../../linux/processes.js";
import { connectUnix } from "../../linux/socket-path.js";
import { type SocketRow, socketsBeside } from "../../linux/socket-tables.js";
import { reasonIn, startTool } from "../../linux/tool.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { GUEST_THREADS } from "../../wire/guest-boot.js";
import { MiB } from "../../wire/limits.js";
import { removeLayers } from "./seal.js";

export const RECORD_FORMAT = 1;
/** What the keeper itself may take of the cgroup's memory. */
const KEEPER_MB = 24;
const RETRY_MS = 100;

export interface KeeperRecord {
  runtime: Runtime;
  cgroup: CgroupPaths;
  /** The boot in which `cgroup` meant something. */
  boot: string;
  /** Of a sealed run, this is the process that waits outside for `init`. */
  keeper?: ProcessIdentity | undefined;
  /** A sealed run has none, since the pids that its keeper reports mean nothing here. */
  server?: ProcessIdentity | undefined;
  /** Set for a sealed run: the folder that takes what it writes outside its copies. */
  layers?: string | undefined;
  /** A sealed run's keeper, as the host knows it. All of the run ends with it. */
  init?: ProcessIdentity | undefined;
}

/** The guest agent that owns one run of a server: its exit code, its input and its recent output. */
export class Keeper implements Housing {
  readonly #cgroup: Cgroup;
  #guest: Promise<Guest> | undefined;

  /** `forget` is called once its folder is gone. */
  constructor(
    private readonly directory: string,
    readonly record: KeeperRecord,
    private readonly file: RecordFile<KeeperRecord>,
    private readonly forget: () => void,
  ) {
    this.#cgroup = new Cgroup(record.cgroup);
  }

  get isAlive(): boolean {
    return this.record.keeper !== undefined && isAlive(this.record.keeper);
  }

  /** What it, or the making of its seal, has printed. */
  get lastWords(): string {
    return reasonIn(unless(["ENOENT"], () => readFileSync(this.#errorLog, "utf8")) ?? "");
  }

  /** `runtimeRoot` is where it finds its runtime's files. `seal` goes before its command, and waits for a line of input. */
  async launch(runtimeRoot: string, limits: ProcessLaunch["limits"], seal?: string[]): Promise<void> {
    const { cpus, memoryMb, processes } = limits;
    const cgroup = this.#cgroup;
    cgroup.create();
    cgroup.limit({
      cpus,
      memoryBytes: memoryMb && (memoryMb + KEEPER_MB) * MiB,
      processes: processes && processes + GUEST_THREADS + (seal ? 1 : 0),
    });
    const { memory } = this.record.cgroup.controllers;
    const boot = { machine: "keeper", memoryEvents: memory && join(memory, cgroup.memoryEventsFile) } as const;
    const env = Object.fromEntries(GUEST_ENVIRONMENT.map((line) => line.split("=")));
    const listener = bareListener(join(this.directory, "guest.sock"));
    let log: number | undefined;
    try {
      // A server must be able to start again on a full disk.
      log = unless(["ENOSPC", "EDQUOT"], () => openSync(this.#errorLog, "w", 0o600));
      const options = { purpose: "start a keeper", cwd: "/", cleanEnvironment: true, env };
      const child = startTool(
        [...(seal ?? []), ...guestCommand(this.record.runtime, runtimeRoot, boot)],
        [seal ? "pipe" : "ignore", "ignore", log ?? "ignore", listener],
        options,
      );
      child.on("error", () => {}).unref();
      this.note({ keeper: identify(child.pid ?? 0) });
      await cgroup.add(child.pid ?? -1);
      child.stdin?.on("error", () => {}).end("\n");
    } finally {
      closeSync(listener);
      if (log !== undefined) closeSync(log);
    }
  }

  note(processes: Pick<KeeperRecord, "keeper" | "server" | "init">): void {
    this.file.write(Object.assign(this.record, processes));
  }

  /** Call once a sealed keeper has answered. */
  noteInit(): void {
    const child = allProcesses().find(({ parent }) => parent === this.record.keeper?.pid);
    this.note({ init: child && identify(child.pid) });
  }

  async sealedSockets(protocol: "tcp" | "udp"): Promise<SocketRow[]> {
    const { init } = this.record;
    return init && isAlive(init) ? socketsBeside(init.pid, protocol) : [];
  }

  async watch(signal: AbortSignal): Promise<Guest | string> {
    for (;;) {
      signal.throwIfAborted();
      const guest = await this.#connected().catch(() => undefined);
      if (guest) return guest;
      // One that is merely late, or that we are short of descriptors for, keeps its server.
      await sleep(RETRY_MS, undefined, { signal });
      if (!this.isAlive) return this.#cgroup.oomKills() > 0 ? "it ran out of memory" : "its keeper was killed";
    }
  }

  async signalAll(number: number, signal: AbortSignal): Promise<boolean> {
    if (this.isAlive) return this.use(signal, ({ commands }) => commands.signalAll(number, signal));
    const { server } = this.record;
    if (!server || !isAlive(server)) return false;
    sendSignal(-server.pid, number);
    return true;
  }

  async use<T>(_signal: AbortSignal, work: (guest: Guest) => Promise<T>): Promise<T> {
    return work(await this.#connected());
  }

  /** The keeper goes last: while it lives, every orphan of the server is still its descendant. */
  async stop(): Promise<void> {
    const { keeper, server, init, layers, boot } = this.record;
    if (init) await killAndWait(init);
    for (const leader of [server, keeper]) if (leader && isAlive(leader)) killSession(leader.pid);
    if (keeper) await killAndWait(keeper);
    // If we died before we learnt its pid, this ends it: an unclaimed keeper leaves when its agent hangs up.
    else (await connectUnix(join(this.directory, "guest.sock")).catch(() => undefined))?.destroy();
    if (server) await killAndWait(server);
    if (boot === bootId()) await this.#cgroup.destroy();
    if (layers) await removeLayers(layers);
    rmSync(this.directory, { recursive: true, force: true });
    this.forget();
  }

  measure(): Usage {
    return measureProcesses(this.#cgroup, this.record.keeper?.pid);
  }

  release(): void {
    const reason = new HostlerError("agent_unreachable", "the agent has let go of the server");
    this.#guest?.then(
      ({ channel }) => channel.close(reason),
      () => {},
    );
    this.#cgroup.release();
  }

  get #errorLog(): string {
    return join(this.directory, "keeper.log");
  }

  #connected(): Promise<Guest> {
    this.#guest ??= this.#connect().catch((error: unknown) => {
      this.#guest = undefined;
      throw error;
    });
    return this.#guest;
  }

  async #connect(): Promise<Guest> {
    const channel = await GuestChannel.open(
      await connectUnix(join(this.directory, "guest.sock"), socketWithBorrowedReads()),
    );
    void channel.closed.then(() => {
      this.#guest = undefined;
    });
    return new Guest(channel);
  }
}
