import { readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";

const PREFIX = ".disposable-";

/**
 * The machines that hold nobody's data: pooled, half-made, or being removed. Only these may be destroyed without a
 * workload's record. A mark lies beside the machine's folder, so that it is there before that and after it.
 */
export class DisposableMachines {
  constructor(private readonly directory: string) {}

  keys(): string[] {
    return readdirSync(this.directory).flatMap((name) => (name.startsWith(PREFIX) ? name.slice(PREFIX.length) : []));
  }

  add(key: string): void {
    writeFileSync(join(this.directory, PREFIX + key), "");
  }

  /** False if the mark cannot be written, as on a full disk. */
  tryToAdd(key: string): boolean {
    try {
      this.add(key);
      return true;
    } catch {
      return false;
    }
  }

  delete(key: string): void {
    rmSync(join(this.directory, PREFIX + key), { force: true });
  }
}
