// A serial port has no connections: after the agent dies or a VM is restored, either direction may hold half a frame.
// So each link begins afresh. The host sends a random mark on a second port, and the guest repeats it on the data port
// ahead of its first frame. The host then does the same. Each side drops all that comes before the mark.

export const SERIAL_PORTS = { data: "hostler.data", sync: "hostler.sync" } as const;
export const MARK_PATTERN = /^[0-9a-f]{32}$/;

/** Drops a stream's bytes up to and including a mark. */
export class MarkSeeker {
  #tail: Buffer = Buffer.alloc(0);

  constructor(private readonly mark: string) {}

  /** What follows the mark in `chunk`, or undefined while it has not come. */
  push(chunk: Buffer): Buffer | undefined {
    const seen = Buffer.concat([this.#tail, chunk]);
    const at = seen.indexOf(this.mark, 0, "latin1");
    if (at >= 0) return seen.subarray(at + this.mark.length);
    this.#tail = seen.subarray(-this.mark.length);
    return undefined;
  }
}
