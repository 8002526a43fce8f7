// What is in a home without any record that leads to it. It is kept and reported, until the owner discards it.
import { lstatSync, readFileSync } from "node:fs";
import { basename, dirname } from "node:path";
import type { Principal } from "../../core/authority/principal.js";
import type { Check } from "../../core/driver.js";
import type { Doorways } from "../../core/instances/doorway.js";
import type { Runner } from "../../core/instances/runner.js";
import type { KeptThing } from "../../core/kept.js";
import { type Core, driverNamed } from "../../core/parts.js";
import { excerpt, HostlerError, unless } from "../../wire/errors.js";
import { type ProcessRecord, processRecords } from "./recorded-processes.js";

/** Only the built-in images have exactly this file. */
const BUILT_IN = { file: "root/etc/nsswitch.conf", content: "passwd: files\ngroup: files\nhosts: files dns\n" };
const UNREADABLE = ["ENOENT", "ENOTDIR", "EACCES", "ELOOP"];

export class Kept {
  /** Nothing becomes unrecognised while the agent runs, so the records are read once. */
  #records: ProcessRecord[];

  constructor(
    home: string,
    private readonly core: Core,
    private readonly servers: { doorways: Doorways; runners: { process: Runner } },
  ) {
    const machines = new Set([
      ...core.registry.all().map(({ record }) => record.machine),
      ...core.drivers.flatMap(({ disposable }) => disposable.keys()),
    ]);
    this.#records = processRecords(home).filter(({ kind, name }) =>
      kind === "machine" ? !machines.has(name) : kind !== "router",
    );
    this.#forgetDeclared();
    core.volumes.otherUsers = (volume) =>
      this.#records.filter(({ volumes }) => volumes.includes(volume)).map(({ name }) => name);
  }

  list(): KeptThing[] {
    this.#forgetDeclared();
    const things = new Map<string, KeptThing>();
    for (const { kind, name, path, alive } of this.#records) {
      const running = alive.length > 0 || (things.get(name)?.running ?? false);
      things.set(name, { kind: kind === "machine" ? kind : "server", name, path: dirname(path), running });
    }
    const { assets } = this.core;
    const data = assets.unrecognised().filter((id) => !this.#isBuiltInImage(id));
    return [
      ...things.values(),
      ...data.map((name) => ({ kind: "data", name, path: assets.path(name), running: false }) as const),
    ];
  }

  notices(): string[] {
    const things = this.list();
    const counts = [
      ["machine", "machine", "machines"],
      ["server", "server", "servers"],
      ["data", "part of a snapshot or image", "parts of snapshots or images"],
    ].flatMap(([kind, one, several]) => {
      const count = things.filter((thing) => thing.kind === kind).length;
      return count === 0 ? [] : `${count} ${count === 1 ? one : several}`;
    });
    if (counts.length === 0) return [];
    const advice = 'Bring back the database with "hostler state restore FILE", or see "hostler state ls"';
    return [`state.db has no record of ${counts.join(", ")}; nothing was stopped or deleted. ${advice}`];
  }

  checks(): Check[] {
    return this.notices().map((detail) => ({ name: "state", status: "limited", detail }));
  }

  async discard(caller: Principal, name: string): Promise<void> {
    const { core } = this;
    await core.changes.apply({ caller, operation: "template", subject: `kept:${name}` }, async () => {
      const thing = this.list().find((each) => each.name === name);
      if (!thing)
        throw new HostlerError("not_found", `nothing called ${excerpt(name)} is kept; see "hostler state ls"`);
      if (thing.kind === "data") core.assets.own(name);
      for (const record of this.#records.filter((each) => each.name === name)) await this.#remove(record);
      this.#records = this.#records.filter((each) => each.name !== name);
      core.log.warn({ kind: thing.kind, name }, "discarded what was kept");
    });
    await core.collect();
  }

  async #remove(record: ProcessRecord): Promise<void> {
    const { kind, name, path } = record;
    if (kind === "machine") await driverNamed(this.core, basename(dirname(dirname(path)))).destroy(name);
    else if (kind === "keeper") await this.servers.runners.process.discard?.(name);
    else if (kind === "doorway") await this.servers.doorways.closeLeft(name);
    // A stack's containers are their engine's.
    else record.forget();
  }

  /** An instance that is declared again under its id takes its server over. */
  #forgetDeclared(): void {
    const instances = this.core.store.table("instances");
    this.#records = this.#records.filter(({ kind, name }) => kind === "machine" || !instances.get(name));
  }

  /** Earlier releases left no note of these. They are kept too, but are not worth a warning. */
  #isBuiltInImage(id: string): boolean {
    const path = this.core.assets.path(id, BUILT_IN.file);
    const stats = unless(UNREADABLE, () => lstatSync(path));
    if (!stats?.isFile() || stats.size !== BUILT_IN.content.length) return false;
    return unless(UNREADABLE, () => readFileSync(path, "utf8")) === BUILT_IN.content;
  }
}
