// QEMU as a process. It runs without privilege in user and network namespaces of its own, under its seccomp sandbox.

import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import {
  chmodSync,
  chownSync,
  closeSync,
  createWriteStream,
  openSync,
  readFileSync,
  type Stats,
  statSync,
} from "node:fs";
import { createServer, type Socket } from "node:net";
import { join } from "node:path";
import type { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import type { Cgroup } from "../../linux/cgroup.js";
import { ioctlValue } from "../../linux/libc.js";
import { bareListener } from "../../linux/listener.js";
import { connectUnix, listenUnix } from "../../linux/socket-path.js";
import { locate, startTool, tailOf } from "../../linux/tool.js";
import type { Assets } from "../../storage/assets.js";
import { until, within } from "../../wire/deadline.js";
import { errnoOf, HostlerError, hasCode, ignoring, messageOf } from "../../wire/errors.js";
import { KiB } from "../../wire/limits.js";
import { type Attachments, qemuArguments } from "./command-line.js";
import type { Hardware } from "./hardware.js";
import { lastWords } from "./last-words.js";
import { Qmp } from "./qmp.js";
import { Stalls } from "./stalls.js";

export const QEMU = "qemu-system-x86_64";
/** Just past the ids of containers, so that neither can touch the other's files or processes. */
const QEMU_ID = 2_000_065_536;
const KVM = "/dev/kvm";
const KVM_CREATE_VM = 0xae01;
const TRANSFER_MS = 30 * 60_000;
const EXIT_MS = 1000;
const STATE_SOCKET = "state.sock";
/** Enough for the cause of a panic to outlast its stack trace. */
const CONSOLE_BYTES = 16 * KiB;
const [CONSOLE_FD, STATE_FD] = [3, 4];

/** Root's QEMU runs as a user of its own, in the device's group unless that is root's. */
export function isOpenToQemu({ mode, gid }: Pick<Stats, "mode" | "gid">): boolean {
  const readWrite = gid === 0 ? 0o006 : 0o060;
  return (mode & readWrite) === readWrite;
}

/** Why KVM cannot be used, if it cannot. */
export function kvmObstacle(): string | undefined {
  const device = statSync(KVM, { throwIfNoEntry: false });
  if (!device) return `there is no ${KVM}; turn virtualisation on in the firmware, or nesting if this host is a VM`;
  const closed = `${KVM} must have the group kvm and mode 660, and a user other than root must be in that group`;
  if (process.getuid?.() === 0 && !isOpenToQemu(device)) return closed;
  try {
    const kvm = openSync(KVM, "r+");
    try {
      closeSync(ioctlValue(kvm, KVM_CREATE_VM, 0));
    } finally {
      closeSync(kvm);
    }
    return undefined;
  } catch (error) {
    return errnoOf(error) === "EACCES" ? closed : `${KVM} does not make a VM (${messageOf(error)})`;
  }
}

/** Whether QEMU was given a VM's state and could not take it in, as when another version wrote it. */
export function isRefusedState(error: unknown): error is HostlerError {
  return hasCode(error, "internal_error") && error.message.includes("load of migration failed");
}

/** QEMU reopens the files that it is handed, so it must own those that it writes. */
export function lendToQemu(path: string): void {
  if (process.getuid?.() === 0) chownSync(path, QEMU_ID, QEMU_ID);
}

export interface Launch extends Attachments {
  hardware: Hardware;
  assets: Assets;
  /** Where its sockets go. */
  directory: string;
  /** Whether it is to be handed a VM's state, and from which stream if not from a file later on. */
  incoming: boolean | Socket;
  /** Whether it dies with us. One that is no sandbox has no record by which the next agent could find it. */
  mortal?: boolean;
}

/** One QEMU process, which we may have started or only found. It begins with its CPUs stopped. */
export class Qemu {
  #qmp: Promise<Qmp> | undefined;
  #isUnplugged: boolean;
  readonly #stalls = new Stalls(async () => (await this.#control()).call("cont"));
  readonly #stderr: () => string;
  readonly #console: () => string;

  constructor(
    private readonly directory: string,
    readonly child?: ChildProcess,
  ) {
    this.#isUnplugged = child !== undefined;
    this.#stderr = tailOf(child?.stderr ?? null);
    this.#console = tailOf((child?.stdio[CONSOLE_FD] as Readable | undefined) ?? null, CONSOLE_BYTES);
    // A QEMU that refuses a state resets this pipe, even after the last write. Its reason comes by another way.
    child?.stdio[STATE_FD]?.on("error", () => {});
  }

  static launch({ hardware, assets, directory, ...attached }: Launch): Qemu {
    const { incoming, mortal } = attached;
    const stdio: (number | "ignore" | "pipe" | Socket)[] = [
      "ignore",
      "ignore",
      "pipe",
      "pipe",
      incoming === true ? "pipe" : incoming || "ignore",
    ];
    const hand = (fd: number): number => stdio.push(fd) - 1;
    try {
      const args = qemuArguments(hardware, attached, assets, {
        file: (path) => hand(openSync(path, "r")),
        listener: (name) => hand(bareListener(join(directory, `${name}.sock`))),
        console: CONSOLE_FD,
      });
      const confine = mortal ? ["setpriv", "--pdeathsig=KILL", "--"] : [];
      const argv = ["unshare", "--user", "--net", "--", ...confine, locate(QEMU, "VMs"), ...args];
      const gid = hardware.accelerator === "kvm" ? statSync(KVM).gid || QEMU_ID : QEMU_ID;
      const user = process.getuid?.() === 0 ? { uid: QEMU_ID, gid } : undefined;
      const child = startTool(argv, stdio, { purpose: "start a VM", cwd: directory, user, cleanEnvironment: true });
      // A failure to start shows as the end of the control connection.
      child.on("error", () => {}).unref();
      return new Qemu(directory, child);
    } finally {
      for (const fd of stdio) if (typeof fd === "number") closeSync(fd);
    }
  }

  /** The end of what QEMU and the guest's console have said. */
  lastWords(): string {
    return lastWords(this.#console(), this.#stderr());
  }

  /** The same, for one that has just failed: they may still be in the pipes when its sockets close. */
  async awaitLastWords(): Promise<string> {
    const { child } = this;
    if (child && child.exitCode === null && child.signalCode === null) {
      await within({ ms: EXIT_MS, waitingFor: "QEMU to end" }, once(child, "exit")).catch(() => {});
    }
    await new Promise((resolve) => setTimeout(resolve, 50));
    const signal = child?.signalCode ? `QEMU got ${child.signalCode}` : "";
    return [this.lastWords(), signal].filter(Boolean).join("; ");
  }

  /** The features and numbers of the best CPU that it can give a guest. */
  async cpuProperties(): Promise<Record<string, unknown>> {
    const qmp = await this.#control();
    const query = { type: "static", model: { name: "max" } };
    const { model } = await qmp.call<{ model: { props: Record<string, unknown> } }>("query-cpu-model-expansion", query);
    return model.props;
  }

  /** If it has died already, the next call says why. */
  async join(cgroup: Cgroup): Promise<void> {
    await cgroup.add(this.child?.pid ?? -1).catch(ignoring("ESRCH"));
  }

  /** Whether it waits for space on the host's disk. */
  get isStalled(): boolean {
    return this.#stalls.isStalled;
  }

  async run(): Promise<void> {
    this.#stalls.isMeantToRun = true;
    const qmp = await this.#control();
    const { status } = await qmp.call<{ status: string }>("query-status");
    if (status === "running") return;
    // A save may have been cut short.
    await qmp.call("migrate_cancel");
    await until({ ms: 10_000, waitingFor: "the VM to run" }, () =>
      qmp.call("cont").then(
        () => true,
        () => false,
      ),
    );
  }

  async start(): Promise<void> {
    this.#stalls.isMeantToRun = true;
    await (await this.#control()).call("cont");
  }

  /** Also completes and flushes its writes to disk. */
  async stop(): Promise<void> {
    this.#stalls.isMeantToRun = false;
    await (await this.#control()).call("stop");
  }

  async takeTap(fd: number): Promise<void> {
    const qmp = await this.#control();
    // They are there only if an earlier agent or router has been here.
    const stale = this.#isUnplugged ? [] : ["outer", "tap"];
    this.#isUnplugged = false;
    for (const id of stale) await qmp.call("netdev_del", { id }).catch(() => {});
    await Promise.all([
      qmp.call("getfd", { fdname: "tap" }, fd),
      qmp.call("netdev_add", { type: "tap", id: "tap", fd: "tap" }),
      qmp.call("netdev_add", { type: "hubport", id: "outer", hubid: 0, netdev: "tap" }),
    ]);
  }

  /** Takes in a VM's state: its devices from a file, or all of it from the stream that it was launched with. */
  async receive(devicesPath: string | undefined, signal: AbortSignal): Promise<void> {
    const sink = this.child?.stdio[STATE_FD] as Socket;
    // Read whole, so that a failure to read it cannot pass for QEMU's refusal. It is under 1 MiB.
    if (devicesPath) sink.resume().end(readFileSync(devicesPath));
    await this.#migrate("migrate-incoming", `fd:${STATE_FD}`, devicesPath !== undefined, signal);
  }

  /** Writes the state of its devices alone. Its memory must be a shared file, which then holds the rest. */
  saveDevices(path: string, signal: AbortSignal): Promise<void> {
    return this.send(true, signal, (stream) => pipeline(stream, createWriteStream(path)));
  }

  /** Sends its state, which `take` must consume. */
  async send(devicesOnly: boolean, signal: AbortSignal, take: (stream: Socket) => Promise<void>): Promise<void> {
    const server = createServer({ pauseOnConnect: true });
    const stopListening = await listenUnix(server, join(this.directory, STATE_SOCKET));
    chmodSync(join(this.directory, STATE_SOCKET), 0o666);
    const failed = new AbortController();
    const taking = once(server, "connection", { signal: failed.signal }).then(([stream]: Socket[]) =>
      take(stream as Socket).finally(() => stream?.destroy()),
    );
    const sending = this.#migrate("migrate", `unix:${STATE_SOCKET}`, devicesOnly, signal);
    sending.catch(() => failed.abort());
    const [taken, sent] = await Promise.allSettled([taking, sending]).finally(stopListening);
    // The taker knows better why it stopped, unless it never began.
    if (taken.status === "rejected" && taken.reason?.name !== "AbortError") throw taken.reason;
    if (sent.status === "rejected") throw sent.reason;
  }

  /** For one that we started. */
  async kill(): Promise<void> {
    this.release();
    if (this.child?.kill("SIGKILL")) await within({ ms: 60_000, waitingFor: "QEMU to end" }, once(this.child, "exit"));
  }

  async quit(): Promise<void> {
    await this.#control()
      .then((qmp) => qmp.call("quit"))
      .catch(() => {});
  }

  /** Lets go of the process without ending it. */
  release(): void {
    this.#stalls.isMeantToRun = false;
    this.#qmp?.then(
      (qmp) => qmp.close(),
      () => {},
    );
    this.#qmp = undefined;
  }

  async #migrate(command: string, uri: string, devicesOnly: boolean, signal: AbortSignal): Promise<void> {
    const qmp = await this.#control();
    const capabilities = Object.entries({ events: true, "x-ignore-shared": devicesOnly }).map(
      ([capability, state]) => ({ capability, state }),
    );
    const ended = qmp.nextMigration();
    await Promise.all([
      qmp.call("migrate-set-capabilities", { capabilities }),
      command === "migrate" && qmp.call("migrate-set-parameters", { "max-bandwidth": 2 ** 40 }),
      qmp.call(command, { uri }),
    ]);
    const status = await within({ ms: TRANSFER_MS, waitingFor: "the VM's state to be moved", signal }, ended).catch(
      async (error: unknown) => {
        await qmp.call("migrate_cancel").catch(() => {});
        throw error;
      },
    );
    if (status === "completed") return;
    throw new HostlerError("internal_error", `moving the VM's state ${status}: ${await this.awaitLastWords()}`, {
      details: { migration: status },
    });
  }

  #control(): Promise<Qmp> {
    this.#qmp ??= connectUnix(join(this.directory, "qmp.sock")).then(
      (socket) =>
        new Qmp(
          socket,
          () => this.awaitLastWords(),
          () => this.#stalls.note(),
        ),
      async (cause: unknown) => {
        this.#qmp = undefined;
        throw new HostlerError("internal_error", `QEMU is not running: ${await this.awaitLastWords()}`, { cause });
      },
    );
    return this.#qmp;
  }
}
