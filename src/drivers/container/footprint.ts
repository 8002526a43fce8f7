import { statSync } from "node:fs";
import type { DiskTrouble, Footprint, Mount } from "../../core/driver.js";
import { bytesWrittenBy } from "../../linux/process-tree.js";
import type { Disk } from "./disk.js";

/** What a running container takes of the host's disk: its own disk, and the folders that it has on the same one. */
export class ContainerFootprint implements Footprint {
  #isBounded = false;
  #sharesDisk: boolean | undefined;

  constructor(
    private readonly directory: string,
    private readonly disk: Disk,
    private readonly mounts: readonly Mount[],
    private readonly init: number,
  ) {}

  measure(): { usedBytes: number; pendingBytes: number } {
    const usedBytes = this.disk.usedBytes() ?? 0;
    return { usedBytes, pendingBytes: Math.max(0, usedBytes - this.disk.allocatedBytes()) };
  }

  allow(bytes: number): boolean {
    this.#isBounded = this.disk.allow(bytes);
    return this.#isBounded;
  }

  unboundedWrites(): number {
    const deviceOf = (path: string): number | undefined => statSync(path, { throwIfNoEntry: false })?.dev;
    this.#sharesDisk ??= this.mounts.some(
      ({ source, readOnly }) => !readOnly && deviceOf(source) === deviceOf(this.directory),
    );
    // The kernel does not say where a process has written. Folders are too slow to measure.
    return this.#isBounded && !this.#sharesDisk ? 0 : bytesWrittenBy(this.init);
  }

  reclaim(): void {
    this.disk.reclaim();
  }

  async flush(): Promise<void> {
    if (this.disk.filesystem) await this.disk.sync();
  }

  trouble(): DiskTrouble | undefined {
    return this.disk.hasErrors() ? "damaged" : undefined;
  }
}
