import { setTimeout as sleep } from "node:timers/promises";
import { HostlerError } from "../wire/errors.js";
import type * as pb from "../wire/gen/hostler/v1/instance_pb.js";
import { dateOf, optionalDate, wholeNumber } from "./convert.js";
import { Files } from "./files.js";
import type { Rpc } from "./rpc.js";
import type { Abortable } from "./types/common.js";
import type { InstanceInfo, ReloadResult } from "./types/instance.js";

const POLL_MS = 100;

function infoOf(message: pb.Instance): InstanceInfo {
  const { $typeName, $unknown, createdAtMs, memoryBytes, lastBackupAtMs, lastGoodBackupAtMs, ...plain } = message;
  const measured = memoryBytes !== undefined && { memoryBytes: Number(memoryBytes) };
  const backups = { lastBackupAt: optionalDate(lastBackupAtMs), lastGoodBackupAt: optionalDate(lastGoodBackupAtMs) };
  return { ...plain, createdAt: dateOf(createdAtMs), ...measured, ...backups } as InstanceInfo;
}

/** A long-lived server that is declared in the agent's configuration. */
export class Instance {
  readonly id: string;
  /** Jailed to its root. */
  readonly files: Files;
  #info: InstanceInfo;

  /** @internal */
  constructor(
    private readonly rpc: Rpc,
    message: pb.Instance,
  ) {
    this.id = message.id;
    this.files = new Files(rpc, message.id);
    this.#info = infoOf(message);
  }

  /** As of the last call that changed or refreshed it. */
  get info(): InstanceInfo {
    return this.#info;
  }

  refresh({ signal }: Abortable = {}): Promise<InstanceInfo> {
    return this.#update(this.rpc.instances.getInstance({ instance: this.id }, { signal }));
  }

  /** Resolves once it has been started. For when it can take players, follow with `ready`. */
  start({ signal }: Abortable = {}): Promise<InstanceInfo> {
    return this.#update(this.rpc.instances.startInstance({ instance: this.id }, { signal }));
  }

  /** Waits out its start. Rejects if that ends in anything but running. */
  async ready(options: Abortable = {}): Promise<InstanceInfo> {
    while ((await this.refresh(options)).state === "starting") await sleep(POLL_MS);
    const { state, detail } = this.#info;
    if (state === "running") return this.#info;
    const message = `the instance "${this.id}" is ${state}${detail && ` (${detail})`}; see "hostler logs ${this.id}"`;
    throw new HostlerError("sandbox_not_running", message);
  }

  /** Gracefully within its budget, or with `force` at once. */
  stop({ force, signal }: Abortable & { force?: boolean } = {}): Promise<InstanceInfo> {
    return this.#update(this.rpc.instances.stopInstance({ instance: this.id, force }, { signal }));
  }

  restart({ signal }: Abortable = {}): Promise<InstanceInfo> {
    return this.#update(this.rpc.instances.restartInstance({ instance: this.id }, { signal }));
  }

  /** The last lines of its console: 1,000 unless given. */
  async logs({ lines = 1000, signal }: Abortable & { lines?: number } = {}): Promise<string[]> {
    const request = { instance: this.id, history: wholeNumber("lines", lines) };
    const found: string[][] = [];
    for await (const batch of this.rpc.instances.readConsole(request, { signal })) found.push(batch.lines);
    return found.flat();
  }

  /** Each new line of its console, across restarts, after the last `history` lines. */
  async *follow({ history, signal }: Abortable & { history?: number } = {}): AsyncGenerator<string, void> {
    const request = { instance: this.id, history: wholeNumber("history", history), follow: true };
    for await (const { lines } of this.rpc.instances.readConsole(request, { signal })) yield* lines;
  }

  /** Types a line into its console. */
  async send(command: string, { signal }: Abortable = {}): Promise<void> {
    await this.rpc.instances.writeConsole({ instance: this.id, command }, { signal });
  }

  async rcon(command: string, { signal }: Abortable = {}): Promise<string> {
    return (await this.rpc.instances.rcon({ instance: this.id, command }, { signal })).output;
  }

  /** Installs or updates it with SteamCMD. Aborting leaves the update running; `stop` ends it. */
  async steamUpdate({ onLine, signal }: Abortable & { onLine?: (line: string) => void } = {}): Promise<void> {
    for await (const { lines } of this.rpc.instances.steamUpdate({ instance: this.id }, { signal })) {
      for (const line of lines) onLine?.(line);
    }
  }

  installOxide({ signal }: Abortable = {}): Promise<InstanceInfo> {
    return this.#update(this.rpc.instances.installOxide({ instance: this.id }, { signal }));
  }

  /** One request of the file manager, such as `{ op: "extract", path: "mods.zip" }`. */
  async manageFiles(request: Record<string, unknown>, { signal }: Abortable = {}): Promise<unknown> {
    const { json } = await this.rpc.instances.manageFiles(
      { instance: this.id, json: JSON.stringify(request) },
      { signal },
    );
    return JSON.parse(json);
  }

  /** Stops and forgets it. Its folders and backups stay. It needs `confirm` if it is still declared, or with `volumes`. */
  async remove({
    confirm: confirmed,
    volumes,
    signal,
  }: Abortable & { confirm?: boolean; volumes?: boolean } = {}): Promise<void> {
    await this.rpc.instances.removeInstance({ instance: this.id, confirmed, volumes }, { signal });
  }

  async #update(reply: Promise<pb.Instance>): Promise<InstanceInfo> {
    this.#info = infoOf(await reply);
    return this.#info;
  }
}

export class Instances {
  /** @internal */
  constructor(private readonly rpc: Rpc) {}

  async get(instance: string, { signal }: Abortable = {}): Promise<Instance> {
    return new Instance(this.rpc, await this.rpc.instances.getInstance({ instance }, { signal }));
  }

  async list({ signal }: Abortable = {}): Promise<Instance[]> {
    return (await this.rpc.instances.listInstances({}, { signal })).instances.map(
      (each) => new Instance(this.rpc, each),
    );
  }

  /** Reads the instances of the configuration again. A bad file is an error, and changes nothing. */
  async reload({ signal }: Abortable = {}): Promise<ReloadResult> {
    const { added, changed, restarted, undeclared, needsRestart } = await this.rpc.instances.reload({}, { signal });
    return { added, changed, restarted, undeclared, needsRestart };
  }
}
