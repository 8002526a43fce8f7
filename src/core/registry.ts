import { excerpt, HostlerError } from "../wire/errors.js";
import type { Table } from "./store.js";
import { Workload, type WorkloadRecord } from "./workload.js";

export function noSuchSandbox(reference: string): HostlerError {
  return new HostlerError("sandbox_not_found", `there is no sandbox "${reference}"; see "hostler ls"`);
}

export function noSuchInstance(id: string): HostlerError {
  return new HostlerError("not_found", `there is no instance ${excerpt(id)}; declare it in hostler.toml`);
}

/** The workloads of this host. Memory follows the store, never the other way round. */
export class Registry {
  readonly #workloads = new Map<string, Workload>();
  /** For an id that is known, but is no workload's. */
  whyAbsent: (id: string) => HostlerError | undefined = () => undefined;

  constructor(private readonly table: Table<WorkloadRecord>) {
    for (const record of table.all()) this.#workloads.set(record.id, new Workload(record));
  }

  all(): Workload[] {
    return [...this.#workloads.values()];
  }

  sandboxes(): Workload[] {
    return this.all().filter(({ record }) => record.kind === "sandbox");
  }

  find(id: string): Workload | undefined {
    return this.#workloads.get(id);
  }

  get(id: string): Workload {
    const workload = this.find(id);
    if (!workload) throw this.notFound(id);
    return workload;
  }

  notFound(id: string): HostlerError {
    return this.whyAbsent(id) ?? noSuchSandbox(id);
  }

  /** The id behind an id or a name. Anything unknown is returned as it is. */
  idOf(reference: string): string {
    if (reference === "" || this.#workloads.has(reference)) return reference;
    return this.all().find(({ record }) => record.spec.name === reference)?.id ?? reference;
  }

  /** Claims the id and the name of a workload that is about to be made. */
  reserve(record: WorkloadRecord): Workload {
    for (const reference of [record.id, record.spec.name]) {
      if (!this.#workloads.has(this.idOf(reference))) continue;
      throw new HostlerError(
        "conflict",
        `a sandbox called "${reference}" exists already; remove it, or use another name`,
      );
    }
    const workload = new Workload(record);
    this.#workloads.set(record.id, workload);
    return workload;
  }

  update(workload: Workload, changes: Partial<WorkloadRecord>): void {
    // An operation that a destroy has overtaken must not bring it back.
    if (this.find(workload.id) !== workload) throw noSuchSandbox(workload.id);
    const record = { ...workload.record, ...changes };
    this.table.put(record.id, record);
    if (record.status !== workload.record.status) workload.statusSince = performance.now();
    workload.record = record;
    workload.noteChange();
  }

  remove(id: string): void {
    this.table.delete(id);
    this.find(id)?.noteChange();
    this.#workloads.delete(id);
  }
}
