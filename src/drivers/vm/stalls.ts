const RETRY_MS = 500;

/** QEMU stops a VM whose write finds the host's disk full, and keeps the write. This lets it try again until it fits. */
export class Stalls {
  /** False while we have stopped the VM ourselves. */
  isMeantToRun = false;
  #lastAt = Number.NEGATIVE_INFINITY;
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly goOn: () => Promise<unknown>) {}

  /** It stays so between one try and the next. */
  get isStalled(): boolean {
    return performance.now() - this.#lastAt < 3 * RETRY_MS;
  }

  note(): void {
    this.#lastAt = performance.now();
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      // It fails only if QEMU has ended, which its guest's channel reports.
      if (this.isMeantToRun) this.goOn().catch(() => {});
    }, RETRY_MS).unref();
  }
}
