import { mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { RecordFile } from "../linux/durable.js";
import { makeFoldersSync } from "../linux/folders.js";
import { HostlerError } from "../wire/errors.js";
import { DisposableMachines } from "./disposable.js";

/** A driver's machines: a folder for each, with a record in it from which any later agent can pick the machine up. */
export class MachineFolders<Record extends object, Machine> {
  readonly disposable: DisposableMachines;
  readonly #open = new Map<string, Machine>();

  constructor(
    private readonly directory: string,
    private readonly format: number,
    private readonly make: (key: string, directory: string, record: Record, file: RecordFile<Record>) => Machine,
  ) {
    // Whatever the mode of the home. A machine is handed its own folder, and never walks down to it.
    makeFoldersSync(directory, 0o700);
    this.disposable = new DisposableMachines(directory);
  }

  path(key: string): string {
    return join(this.directory, key);
  }

  /** Names that begin with a dot are the driver's own. */
  keys(): string[] {
    return readdirSync(this.directory).filter((name) => !name.startsWith("."));
  }

  all(): Machine[] {
    return this.keys().flatMap((key) => this.find(key) ?? []);
  }

  add(key: string, record: Record): Machine {
    mkdirSync(this.path(key), { mode: 0o711 });
    this.#file(key).write(record);
    return this.#remember(key, record);
  }

  find(key: string): Machine | undefined {
    const record = this.#open.has(key) ? undefined : this.#file(key).read();
    return record ? this.#remember(key, record) : this.#open.get(key);
  }

  get(key: string): Machine {
    const machine = this.find(key);
    if (machine) return machine;
    throw new HostlerError("sandbox_not_running", "the sandbox's files are gone; remove it");
  }

  /** Call once its folder has been removed. */
  forget(key: string): void {
    this.#open.delete(key);
    this.disposable.delete(key);
  }

  #file(key: string): RecordFile<Record> {
    return new RecordFile(join(this.path(key), "machine.json"), this.format);
  }

  #remember(key: string, record: Record): Machine {
    const machine = this.make(key, this.path(key), record, this.#file(key));
    this.#open.set(key, machine);
    return machine;
  }
}
