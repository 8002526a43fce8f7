import { setMaxListeners } from "node:events";
import { dirname } from "node:path";
import type { Helper } from "../../linux/helper.js";
import { within } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { isMountType } from "../../wire/mount-sources.js";
import { requireName } from "../../wire/names.js";
import type { Sealer } from "../sealer.js";
import { type Connection, PACE, type Pace } from "./connection.js";
import { Entry, type Manifest } from "./entry.js";
import { LocalFolder } from "./local-folder.js";
import { Mounted } from "./mounted.js";
import { type Reach, Remote } from "./remote.js";
import type { Place, TargetSpec, TargetStatus } from "./target.js";
import { Watched } from "./watched.js";

export type { TargetRecord } from "./entry.js";

/** How long a slow target may hold up the agent's start or end. */
const GRACE_MS = 5000;

export interface TargetsOptions {
  table: Manifest["table"];
  /** For the targets that name no path, by id. */
  directory: string;
  sealer: Sealer;
  helper: Pick<Helper, "call" | "mountsDirectory">;
  reach: Reach;
  /** Called at the first look at a target, and at each change of its state. It must not throw. */
  changed(status: TargetStatus): void;
  pace?: Partial<Pace>;
  fstab?: string;
}

/** The storage manifest, and the watchdog that holds the machine to it. */
export class Targets {
  readonly #watched = new Map<string, Watched>();
  readonly #closing = new AbortController();
  readonly #manifest: Manifest;
  readonly #pace: Pace;
  #watchdog: NodeJS.Timeout | undefined;

  constructor(private readonly options: TargetsOptions) {
    const { table, sealer, directory, helper } = options;
    this.#pace = { ...PACE, ...options.pace };
    this.#manifest = {
      table,
      sealer,
      directories: { folders: directory, mounts: helper.mountsDirectory ?? directory },
    };
    setMaxListeners(0, this.#closing.signal);
    for (const record of table.all()) this.#watch(new Entry(record, this.#manifest));
  }

  /** A target that is slow to answer is left to go on in the background. */
  async open(): Promise<void> {
    this.#watchdog ??= setInterval(() => {
      for (const target of this.#watched.values()) target.tick();
    }, this.#pace.tick).unref();
    await this.#briefly((target) => target.refresh());
  }

  /** Mounts stay, since workloads use them. */
  async close(): Promise<void> {
    clearInterval(this.#watchdog);
    this.#closing.abort();
    await this.#briefly((target) => target.quiet);
  }

  find(id: string): TargetStatus | undefined {
    return this.#watched.get(id)?.status;
  }

  all(): TargetStatus[] {
    return [...this.#watched.values()].map(({ status }) => status);
  }

  /** Stores it before the first await, then tries once to bring that about. A failure of that is in the status. */
  async put(spec: TargetSpec): Promise<TargetStatus> {
    const known = this.#watched.get(requireName("storage id", spec.id));
    known?.entry.declare(spec);
    const target = known ?? this.#watch(Entry.create(spec, this.#manifest));
    await target.refresh();
    return target.status;
  }

  /** Unmounts it and drops it from the manifest. Its data stays. One that is in use is refused, with `conflict`. */
  async forget(id: string): Promise<void> {
    await this.#watched.get(id)?.forget(() => {
      this.options.table.delete(id);
      this.#watched.delete(id);
    });
  }

  /** Checks it afresh, and lends it for as long as `work` runs. `lost` aborts if it goes away meanwhile. */
  async use<T>(id: string, work: (place: Place, lost: AbortSignal) => Promise<T>): Promise<T> {
    const target = this.#watched.get(id);
    if (!target) throw new HostlerError("not_found", `there is no storage "${id}"; see "hostler storage ls"`);
    return target.use(work);
  }

  #watch(entry: Entry): Watched {
    const target = new Watched(entry, {
      connect: () => this.#connect(entry),
      changed: (status) => this.#closing.signal.aborted || this.options.changed(status),
      tickMs: this.#pace.tick,
    });
    this.#watched.set(entry.spec.id, target);
    return target;
  }

  #connect(entry: Entry): Connection {
    const { helper, reach, directory, fstab = "/etc/fstab" } = this.options;
    const { type, path, durableId } = entry.site;
    const pace = this.#pace;
    if (type === "local-dir") return new LocalFolder({ path, fstab, pace, entry });
    if (!isMountType(type)) return new Remote(reach, pace, this.#closing.signal);
    return new Mounted({ site: { type, path, durableId }, isOwnPoint: dirname(path) === directory, helper, pace });
  }

  async #briefly(wait: (target: Watched) => Promise<unknown>): Promise<void> {
    const all = Promise.all([...this.#watched.values()].map(wait));
    await within({ ms: GRACE_MS, waitingFor: "storage" }, all).catch(() => {});
  }
}
