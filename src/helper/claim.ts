import { createHash } from "node:crypto";
import { rmSync } from "node:fs";
import { RecordFile } from "../linux/durable.js";
import type { Mount } from "../linux/mount-table.js";
import type { MountSite } from "../wire/helper.js";
import { normalSource } from "../wire/mount-sources.js";

const FORMAT = 1;

/** The note that we mounted one disk or share, at one path, for one user. Like the mount, it ends with a reboot. */
export class Claim {
  readonly #file: RecordFile<{ path: string; source?: string | undefined }>;

  constructor(
    private readonly site: MountSite,
    uid: number,
  ) {
    const subject = JSON.stringify([uid, site.path, normalSource(site.type, site.durableId)]);
    const name = createHash("sha256").update(subject).digest("hex").slice(0, 32);
    this.#file = new RecordFile(`/run/hostler-mount-${name}.json`, FORMAT);
  }

  /** Whether we have had it mounted, even if it is not now. */
  get exists(): boolean {
    return this.#file.read() !== undefined;
  }

  covers(mount: Mount): boolean {
    return this.#file.read()?.source === mount.source;
  }

  /** `source` is as the mount table has it, or undefined while it is not mounted. */
  note(source: string | undefined): void {
    this.#file.write({ path: this.site.path, source });
  }

  remove(): void {
    rmSync(this.#file.path, { force: true });
  }
}
