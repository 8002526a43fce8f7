import { statSync } from "node:fs";
import type { DiskTrouble, Footprint } from "../../core/driver.js";

/** What a VM takes of the host's disk: its overlay, and its volumes that are on the same one. */
export class VmFootprint implements Footprint {
  constructor(
    private readonly overlay: string,
    private readonly volumes: readonly string[],
    private readonly isStalled: () => boolean,
  ) {}

  /** The host's filesystem counts a write as soon as QEMU makes it, and the guest's own cache cannot be seen. */
  measure(): { usedBytes: number; pendingBytes: number } {
    return { usedBytes: 512 * statSync(this.overlay).blocks, pendingBytes: 0 };
  }

  allow(): boolean {
    return false;
  }

  unboundedWrites(): number {
    const overlay = statSync(this.overlay);
    const volumes = this.volumes.flatMap((path) => statSync(path, { throwIfNoEntry: false }) ?? []);
    return [overlay, ...volumes].reduce((sum, { dev, blocks }) => sum + (dev === overlay.dev ? 512 * blocks : 0), 0);
  }

  trouble(): DiskTrouble | undefined {
    return this.isStalled() ? "stalled" : undefined;
  }
}
