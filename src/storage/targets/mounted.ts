import { rmdir } from "node:fs/promises";
import type { Helper } from "../../linux/helper.js";
import { isDiskPresent, listDisks, mountAt } from "../../linux/mount-table.js";
import { errnoOf, hasCode, unless } from "../../wire/errors.js";
import type { HelperVerbs, MountSite } from "../../wire/helper.js";
import type { Connection, Pace } from "./connection.js";
import { type Pin, Prober, pinFolder, unavailable } from "./pin.js";
import type { TargetSpec } from "./target.js";

/** These say nothing against the mount. */
const OUR_OWN_TROUBLE = ["EMFILE", "ENFILE", "ENOMEM", "EACCES"];

export interface MountedOptions {
  site: MountSite;
  /** The mount point is of our choosing, so it goes with the target. */
  isOwnPoint: boolean;
  helper: Pick<Helper, "call">;
  pace: Pace;
}

/** A disk or share. The helper mounts it and vouches for what is there; watching it then needs no privilege. */
export class Mounted implements Connection {
  readonly intervals: Connection["intervals"];
  readonly #prober: Prober;
  #vouched: HelperVerbs["mount"]["answer"] | undefined;
  #signs: Set<string>;

  constructor(private readonly options: MountedOptions) {
    const { site, pace } = options;
    // A search wakes every sleeping disk, and a disk that comes back is news anyway.
    this.intervals = site.type === "usb" ? { lookMs: 0, retryMs: 900_000 } : { lookMs: pace.share, retryMs: 30_000 };
    this.#prober = new Prober(site.path, pace.patience);
    this.#signs = new Set(this.#readSigns());
  }

  async attach({ credentials: { username, password, domain } }: TargetSpec): Promise<Pin> {
    const { site, helper } = this.options;
    const login = site.type === "cifs" ? { username, password, domain } : {};
    this.#vouched = undefined;
    this.#vouched = await helper.call("mount", { ...site, login });
    return this.look();
  }

  async look(): Promise<Pin> {
    const { type, path, durableId } = this.options.site;
    const { point = path, device, source = "" } = this.#vouched ?? {};
    if (type === "usb" && !isDiskPresent(source)) throw unavailable(`the disk ${durableId} has gone; plug it in`);
    return this.#prober.run(() =>
      pinFolder(point, ({ mount }) => {
        if (mount?.point === point && mount.device === device && mount.source === source) return;
        throw unavailable(`${durableId} is no longer mounted at ${path}`);
      }),
    );
  }

  /** A share that is only silent keeps its mount, which recovers with the server, and its users with it. */
  async abandon(error: unknown): Promise<void> {
    if (!this.#vouched || hasCode(error, "timeout") || OUR_OWN_TROUBLE.includes(errnoOf(error) ?? "")) return;
    this.#vouched = undefined;
    await this.options.helper.call("unmount", { ...this.options.site, reason: "stale" });
  }

  async detach(reason: "detach" | "release"): Promise<string> {
    const { site, helper, isOwnPoint } = this.options;
    const { left } = await helper.call("unmount", { ...site, reason }).catch((error: unknown) => {
      // Then the helper cannot have mounted it either.
      if (this.#vouched || !hasCode(error, "missing_dependency", "forbidden", "invalid_request")) throw error;
      return { left: "nothing" };
    });
    this.#vouched = undefined;
    if (left === "foreign") return `what is mounted at ${site.path} stays, since Hostler did not mount it`;
    if (reason === "release" && isOwnPoint) await rmdir(site.path).catch(() => {});
    return left === "held" ? "a container still has the disk open; stop that before you unplug it" : "";
  }

  hasNews(): boolean {
    const known = this.#signs;
    this.#signs = new Set(unless(OUR_OWN_TROUBLE, () => this.#readSigns()) ?? known);
    return [...this.#signs].some((sign) => !known.has(sign));
  }

  #readSigns(): string[] {
    const { type, path } = this.options.site;
    return [`mounted: ${mountAt(path)?.source}`, ...(type === "usb" ? listDisks() : [])];
  }
}
