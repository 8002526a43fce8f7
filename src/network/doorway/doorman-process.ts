import { closeSync, openSync, readdirSync, readFileSync, rmSync } from "node:fs";
import type { Socket } from "node:net";
import { basename, join } from "node:path";
import { leaveServiceCgroup } from "../../linux/cgroup-layout.js";
import { RecordFile } from "../../linux/durable.js";
import { identify, isAlive, killAndWait, type ProcessIdentity } from "../../linux/processes.js";
import { connectUnix } from "../../linux/socket-path.js";
import { startTool } from "../../linux/tool.js";
import { until } from "../../wire/deadline.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { formatPort, type Port } from "../../wire/network.js";
import { DOORMAN_VERSION, type DoormanSettings } from "./protocol.js";

const START_MS = 30_000;
/** There may be a hundred of these, and none has much to compute. */
const NODE_FLAGS = ["--max-semi-space-size=1", "--v8-pool-size=1", "--no-opt"];
const RECORD = ".json";

export interface DoormanPlace {
  directory: string;
  /** The doorman's bundle. */
  program: string;
}

export interface DoormanRecord {
  version: number;
  process: ProcessIdentity | undefined;
  ports: string;
}

/** The ids that have a doorman, dead or alive. */
export function recordedIds(directory: string): string[] {
  const names = unless(["ENOENT"], () => readdirSync(directory)) ?? [];
  return names.filter((name) => name.endsWith(RECORD)).map((name) => basename(name, RECORD));
}

/** Finds, starts and ends the doorman of one id, and owns its files. */
export class DoormanProcess {
  readonly name: string;
  readonly #file: RecordFile<DoormanRecord>;
  readonly #socket: string;
  readonly #log: string;
  /** Kept here too, since the file may be removed under a doorman that we then have to end. */
  #record: DoormanRecord | undefined;

  constructor(
    private readonly place: DoormanPlace,
    readonly id: string,
  ) {
    const stem = join(place.directory, id);
    this.name = `the doorman of ${id}`;
    this.#file = new RecordFile(stem + RECORD, 1);
    this.#socket = `${stem}.sock`;
    this.#log = `${stem}.log`;
    this.#record = this.#file.read();
  }

  /** To the one that is running, if it has these ports, or else to a new one in its place. */
  async connect(ports: Port[]): Promise<Socket> {
    const wanted = ports.map(formatPort).sort().join(" ");
    const fits = this.#running && this.#record?.version === DOORMAN_VERSION && this.#record.ports === wanted;
    const found = fits ? await this.#dial() : undefined;
    if (found) return found;
    await this.kill();
    this.#record = { version: DOORMAN_VERSION, process: this.#start(ports), ports: wanted };
    this.#file.write(this.#record);
    return until({ ms: START_MS, waitingFor: `${this.name} to start` }, () => {
      if (!this.#running) throw this.lastWords();
      return this.#dial();
    });
  }

  lastWords(): HostlerError {
    const said = unless(["ENOENT"], () => readFileSync(this.#log, "utf8").trim().slice(0, 1000));
    return new HostlerError("internal_error", `${this.name} stopped: ${said || "it was killed"}`);
  }

  async kill(): Promise<void> {
    const running = this.#running;
    if (running) await killAndWait(running);
  }

  async remove(): Promise<void> {
    await this.kill();
    // The record goes last, so that a later agent can finish this.
    for (const path of [this.#socket, this.#log, this.#file.path]) rmSync(path, { force: true });
  }

  get #running(): ProcessIdentity | undefined {
    const found = this.#record?.process;
    return found && isAlive(found) ? found : undefined;
  }

  #dial(): Promise<Socket | undefined> {
    return connectUnix(this.#socket).catch(() => undefined);
  }

  #start(ports: Port[]): ProcessIdentity | undefined {
    const settings: DoormanSettings = { socket: this.#socket, ports };
    const argv = [process.execPath, ...NODE_FLAGS, this.place.program, JSON.stringify(settings)];
    const log = openSync(this.#log, "w", 0o600);
    try {
      const options = { purpose: `start ${this.name}`, cwd: "/", cleanEnvironment: true };
      const child = startTool(argv, ["ignore", "ignore", log], options).on("error", () => {});
      child.unref();
      void leaveServiceCgroup(child.pid);
      return child.pid === undefined ? undefined : identify(child.pid);
    } finally {
      closeSync(log);
    }
  }
}
