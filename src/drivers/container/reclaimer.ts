import { statfsSync } from "node:fs";
import { basename } from "node:path";
import { trimExt4 } from "../../linux/ext4-mount.js";
import { hasExt4Discard } from "../../linux/ext4-state.js";
import { addFilesystemFlag } from "../../linux/mounts.js";
import { MiB } from "../../wire/limits.js";

const WORTH_TRIMMING_BYTES = 8 * MiB;
/** A trim takes up to one block group, of 128 MiB, out of use at a time. With less free, a write could fail meanwhile. */
const TRIM_WHILE_BUSY_BYTES = 256 * MiB;
/** Allowances. The gap keeps the option from being switched to and fro. */
const DISCARD_BYTES = { below: 1024 * MiB, until: 1536 * MiB };

/** Gives the blocks that a container has freed back to the host. Nobody waits for it, and a failure only costs space. */
export class Reclaimer {
  #discards: boolean | undefined;
  #isSwitching = false;
  #isTrimming = false;
  /** What the last trim left: inode tables and other metadata. */
  #keptBytes = 0;
  #lastUsedBytes = 0;

  constructor(
    private readonly path: string,
    private readonly filesystem: { mount: number; device: string },
    private readonly allocatedBytes: () => number,
  ) {}

  /**
   * With `discard`, the kernel gives each block back as it is freed, so an allowance holds without the agent however much
   * is deleted and written again. Without a journal that makes deleting many times slower, so it is only for a short host.
   */
  followAllowance(bytes: number): void {
    this.#discards ??= hasExt4Discard(basename(this.filesystem.device));
    const wanted = bytes < (this.#discards ? DISCARD_BYTES.until : DISCARD_BYTES.below);
    if (wanted === this.#discards || this.#isSwitching) return;
    this.#discards = wanted;
    this.#isSwitching = true;
    void addFilesystemFlag(this.filesystem.mount, wanted ? "discard" : "nodiscard")
      .catch(() => {})
      .finally(() => {
        this.#isSwitching = false;
      });
  }

  trimIfWorthIt(usedBytes: number): void {
    const surplus = this.allocatedBytes() - usedBytes;
    const isIdle = usedBytes === this.#lastUsedBytes;
    this.#lastUsedBytes = usedBytes;
    if (this.#isTrimming) return;
    this.#keptBytes = Math.max(0, Math.min(this.#keptBytes, surplus));
    if (surplus - this.#keptBytes < WORTH_TRIMMING_BYTES) return;
    const { bfree, bsize } = statfsSync(this.path);
    if (!isIdle && bfree * bsize < TRIM_WHILE_BUSY_BYTES) return;
    this.#isTrimming = true;
    void trimExt4(this.path)
      // A host filesystem that cannot punch holes is then not asked again and again.
      .catch(() => {})
      .then(() => {
        this.#keptBytes = this.allocatedBytes() - usedBytes;
        this.#isTrimming = false;
      })
      // The image has been removed meanwhile.
      .catch(() => {});
  }
}
