import { inspect } from "node:util";

export const KINDS = [
  ...["lost write", "lost backup", "stopped", "stuck", "doubled", "wrong state", "refused", "crash"],
  ...["process", "mount", "loop device", "cgroup", "namespace", "rule", "host", "file", "memory", "descriptors"],
] as const;
export type Kind = (typeof KINDS)[number];

/** Something that the model does not allow. */
export class Violation extends Error {
  constructor(
    readonly kind: Kind,
    message: string,
  ) {
    super(message);
  }
}

/** What has happened so far. */
export class Tally {
  readonly counts: Record<string, number> = {};
  readonly violations: { kind: Kind; message: string }[] = [];
  readonly #began = performance.now();

  get seconds(): number {
    return Math.round((performance.now() - this.#began) / 1000);
  }

  of(name: string): number {
    return this.counts[name] ?? 0;
  }

  count(name: string): void {
    this.counts[name] = this.of(name) + 1;
  }

  say(text: string): void {
    console.error(`${`${this.seconds}`.padStart(5)} s  ${text}`);
  }

  record({ kind, message }: Violation): void {
    this.violations.push({ kind, message });
    this.say(`VIOLATION (${kind}): ${message}`);
  }

  /** A violation ends `work`, and not the run. */
  async recording(work: () => Promise<unknown>): Promise<void> {
    await work().catch((error: unknown) => {
      this.record(error instanceof Violation ? error : new Violation("crash", `in the harness: ${inspect(error)}`));
    });
  }
}
