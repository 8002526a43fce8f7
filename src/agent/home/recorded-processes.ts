// The records in a home that name processes, cgroups and loop devices. A copy of the home has them too.
import { readdirSync, readlinkSync, rmSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import type { Plan } from "../../core/driver.js";
import type { CgroupPaths } from "../../linux/cgroup-layout.js";
import { RecordFile } from "../../linux/durable.js";
import { isAlive, type ProcessIdentity } from "../../linux/processes.js";
import { connectUnix } from "../../linux/socket-path.js";
import { unless } from "../../wire/errors.js";

const FORMAT = 1;
const UNREADABLE = ["ENOENT", "ESRCH", "EACCES", "EPERM"];

/** The fields that matter here, of a container's, a VM's, a keeper's, a doorman's or the router's record. */
interface Fields {
  init?: ProcessIdentity | undefined;
  keeper?: ProcessIdentity | undefined;
  server?: ProcessIdentity | undefined;
  process?: ProcessIdentity | undefined;
  /** Its cgroup and its loop device count only in this boot. */
  boot?: string;
  plan?: Plan;
  cgroup?: CgroupPaths;
  paused?: boolean;
}

export class ProcessRecord {
  readonly fields: Fields;
  readonly #file: RecordFile<Fields>;

  constructor(
    readonly kind: "machine" | "keeper" | "stack" | "doorway" | "router",
    /** A machine's key, or an instance's id. */
    readonly name: string,
    path: string,
  ) {
    this.#file = new RecordFile(path, FORMAT);
    try {
      this.fields = this.#file.read() ?? {};
    } catch {
      // Whoever owns a damaged record reports it.
      this.fields = {};
    }
  }

  get path(): string {
    return this.#file.path;
  }

  get alive(): ProcessIdentity[] {
    const { init, keeper, server, process } = this.fields;
    return [init, keeper, server, process].flatMap((each) => (each && isAlive(each) ? each : []));
  }

  /** The names of the volumes that a machine has. */
  get volumes(): string[] {
    return this.fields.plan?.mounts.flatMap(({ kind, source }) => (kind === "volume" ? basename(source) : [])) ?? [];
  }

  /** A socket's file leads to its process after a rename. A copy of that file leads nowhere. */
  async answersHere(): Promise<boolean> {
    const folder = dirname(this.path);
    for (const entry of readdirSync(folder, { withFileTypes: true })) {
      const socket = entry.isSocket() && (await connectUnix(join(folder, entry.name)).catch(() => undefined));
      if (socket) return socket.destroy().destroyed;
    }
    return false;
  }

  /** Whether it runs from a home at `path` that has been deleted, as a move to another filesystem does. */
  runsFromDeleted(path: string): boolean {
    const target = (link: string): string => unless(UNREADABLE, () => readlinkSync(link)) ?? "";
    return this.alive.some(({ pid }) => {
      const descriptors = unless(UNREADABLE, () => readdirSync(`/proc/${pid}/fd`)) ?? [];
      const files = [`/proc/${pid}/exe`, ...descriptors.map((fd) => `/proc/${pid}/fd/${fd}`)].map(target);
      // A container sees the home's guest runtime at /.hostler.
      return files.some(
        (file) => file.endsWith(" (deleted)") && (file.startsWith(`${path}/`) || file.startsWith("/.hostler/")),
      );
    });
  }

  /** Afterwards it names nothing of the running host, as after a reboot. */
  forget(): void {
    if (this.kind !== "machine") rmSync(this.kind === "keeper" ? dirname(this.path) : this.path, { recursive: true });
    else if (this.fields.boot) this.#file.write(Object.assign(this.fields, { boot: "", init: undefined }), true);
  }

  /** A machine's record names its volumes by their full paths. */
  useVolumesIn(folder: string): void {
    const volumes = this.fields.plan?.mounts.filter(({ kind }) => kind === "volume") ?? [];
    if (volumes.every(({ source }) => dirname(source) === folder)) return;
    for (const mount of volumes) mount.source = join(folder, basename(mount.source));
    this.#file.write(this.fields, true);
  }
}

export function processRecords(home: string): ProcessRecord[] {
  const namesIn = (folder: string): string[] =>
    (unless(["ENOENT"], () => readdirSync(join(home, folder))) ?? []).filter((name) => !name.startsWith("."));
  const folders = (kind: ProcessRecord["kind"], folder: string): ProcessRecord[] =>
    namesIn(folder).map((name) => new ProcessRecord(kind, name, join(home, folder, name, "machine.json")));
  const files = (kind: ProcessRecord["kind"], folder: string): ProcessRecord[] =>
    namesIn(folder)
      .filter((name) => name.endsWith(".json"))
      .map((name) => new ProcessRecord(kind, basename(name, ".json"), join(home, folder, name)));
  return [
    ...files("router", "network").filter(({ name }) => name === "router"),
    ...namesIn("machines").flatMap((driver) => folders("machine", `machines/${driver}`)),
    ...folders("keeper", "keepers"),
    ...files("stack", "stacks"),
    ...files("doorway", "doorways"),
  ];
}
