// Looks after the data of every instance whose files this host can reach: processes, stacks, containers and VMs.
import { existsSync, renameSync } from "node:fs";
import { dirname, join } from "node:path";
import { type Backup, type Manifest, SNAPSHOTS } from "../core/data/backup.js";
import type { Custodian, SavedBackup, SaveOrder, StageOrder } from "../core/data/custodian.js";
import { relocate } from "../core/data/relocate.js";
import type { Instance, Removal } from "../core/instances/instance.js";
import { type InstanceSpec, isGuest } from "../core/instances/spec.js";
import { usersOfVolume } from "../core/operations/create.js";
import { previousOf } from "../core/template.js";
import { syncPath } from "../linux/durable.js";
import { makeFoldersSync } from "../linux/folders.js";
import { volumeOn } from "../storage/volumes.js";
import { isWithin } from "../wire/paths.js";
import { backupsAmong, type Contents, CUSTODIAN, decodeContents, RUNNERS_OWN } from "./contents.js";
import { custodyOf, type FileParts, type WithRepository } from "./parts.js";
import { holdingsOf, isEmpty, isVolume, pathOf, realPath } from "./places.js";
import { saveFiles } from "./saving.js";
import { Staging, stagedSeed } from "./staging.js";

export class FileCustodian implements Custodian {
  readonly name = CUSTODIAN;
  /** A restore asks for the same index several times. */
  #lastRead: { id: string; contents: Contents } | undefined;

  constructor(private readonly parts: FileParts) {}

  keeps({ launch }: InstanceSpec): boolean {
    return launch === undefined || ["process", "compose", "container", "vm"].includes(launch.driver);
  }

  async list(storage: string, signal: AbortSignal): Promise<Backup[]> {
    if (this.parts.targets.find(storage)?.spec.type === "pbs") return [];
    if (storage === SNAPSHOTS && !existsSync(this.#snapshots)) return [];
    const archives = await this.#with(storage, signal, (repository, bounded) => repository.list(bounded));
    return backupsAmong(archives, storage);
  }

  async manifestOf(backup: Backup, signal: AbortSignal): Promise<Manifest> {
    return (await this.#contentsOf(backup, signal)).manifest;
  }

  forget(storage: string, backups: Backup[], signal: AbortSignal): Promise<void> {
    return this.#with(storage, signal, (repository, bounded) =>
      repository.forget(
        backups.map(({ id }) => id),
        bounded,
      ),
    );
  }

  prune(storage: string, signal: AbortSignal): Promise<void> {
    return this.#with(storage, signal, (repository, bounded) => repository.prune(bounded));
  }

  check(storage: string, readPercent: number, signal: AbortSignal): Promise<void> {
    return this.#with(storage, signal, (repository, bounded) => repository.check(readPercent, bounded));
  }

  save(instance: Instance, order: SaveOrder): Promise<SavedBackup> {
    return this.#with(order.facts.storage, order.signal, (repository, signal) =>
      saveFiles(this.parts, repository, instance, { ...order, signal }),
    ).finally(() => this.abandon(instance).then(() => instance.note({ custody: undefined })));
  }

  async isVacant({ spec, id }: Instance, set: string): Promise<boolean> {
    const paths = holdingsOf(this.parts, spec, set).map((holding) => pathOf(this.parts, spec, holding));
    return paths.every(isEmpty) && (set !== "" || !this.parts.disks.has(id));
  }

  async stage(instance: Instance, backup: Backup, task: StageOrder): Promise<void> {
    const contents = await this.#contentsOf(backup, task.signal);
    this.attachStorage(instance, contents);
    await this.#with(backup.foundOn, task.signal, (repository, signal) =>
      new Staging(this.parts, instance, { repository, backup, contents }, { ...task, signal }).run(),
    );
  }

  async commit(instance: Instance): Promise<void> {
    const [{ folders, disks }, { id }] = [this.parts, instance];
    const custody = custodyOf(instance);
    for (const { form, ...move } of custody.moves ?? []) {
      // An absent stage means "done" only where the folder around it is there. Its disk could be away.
      await syncPath(existsSync(move.stage) ? move.stage : move.live);
      if (form === "folder") await folders.swap(move, isGuest(instance.spec.launch));
      else if (existsSync(move.fresh)) {
        renameSync(move.fresh, move.live);
        await syncPath(dirname(move.live));
      }
    }
    if (custody.machine) {
      await disks.discard(id);
      disks.setSeed(id, disks.seedOf(stagedSeed(id)));
      instance.note({ custody: { stages: custody.stages } });
    }
    await this.abandon(instance);
  }

  async abandon(instance: Instance): Promise<void> {
    for (const stage of custodyOf(instance).stages) await this.parts.ids.remove(stage);
    this.parts.disks.setSeed(stagedSeed(instance.id), undefined);
  }

  attachStorage({ spec, id, record }: Instance, contents?: Contents): void {
    const { core, targets } = this.parts;
    if (spec.launch?.sealed) makeFoldersSync(spec.launch.sealed.scratch, 0o700);
    for (const holding of spec.holdings) {
      const { name, source, storage } = holding;
      const sizeMb = holding.sizeMb ?? contents?.parts.find((part) => part.name === name)?.sizeMb;
      const place = storage ? volumeOn(targets.find(storage)?.path ?? "", source) : undefined;
      if (isVolume(holding)) core.volumes.claim(source, id, { place, sizeMb });
      // Bulk data is not restored with the rest, but the server must find its folder.
      else if (record.scratch && !contents && !existsSync(source)) makeFoldersSync(source);
    }
  }

  async scratchSpec(spec: InstanceSpec, id: string, backup: Backup, signal: AbortSignal): Promise<InstanceSpec> {
    const folder = this.#scratchOf(id);
    const contents = await this.#contentsOf(backup, signal);
    const copy = relocate(spec, id, (holding) => {
      const index = spec.holdings.indexOf(holding);
      return isVolume(holding) ? `${id}-${index}` : join(folder, `${index}`);
    });
    const holdings = copy.holdings.map((holding) => ({ ...holding, storage: "" }));
    if (isGuest(copy.launch)) return { ...copy, holdings, launch: { ...copy.launch, network: "none" } };
    const copies = spec.holdings.map(({ source }, index) => ({ live: source, copy: holdings[index]?.source ?? "" }));
    const own = contents.parts.flatMap(({ name }, index) =>
      name.startsWith(RUNNERS_OWN) ? [[name.slice(RUNNERS_OWN.length), join(folder, `own-${index}`)]] : [],
    );
    const sealed = { copies, own: Object.fromEntries(own), scratch: join(folder, "scratch") };
    return { ...copy, holdings, launch: spec.launch && { ...spec.launch, ports: [], sealed } };
  }

  async erase(instance: Instance, removal: Removal): Promise<void> {
    const { core, disks, ids, home, targets } = this.parts;
    const { id, spec, record } = instance;
    await disks.discard(id);
    const shared = this.parts
      .others()
      .flatMap((other) => (other === instance ? [] : other.spec.holdings.map(({ source }) => source)));
    const foldersIn = (paths: string[]): string[] => paths.filter((path) => path.startsWith("/")).map(realPath);
    const theirs = foldersIn(shared);
    const precious = [home, ...theirs, ...foldersIn(targets.all().map(({ path }) => path))];
    const isSpared = (folder: string): boolean =>
      precious.some((path) => isWithin(path, folder)) || theirs.some((path) => isWithin(folder, path));
    for (const holding of spec.holdings.filter(({ source }) => !shared.includes(source))) {
      const { source } = holding;
      if (isVolume(holding)) {
        const isOurs = core.volumes.find(source)?.instance === id && usersOfVolume(core, source).length === 0;
        if (removal.volumes && isOurs) await core.volumes.remove(source);
      } else if (removal.folders && !isSpared(realPath(source))) await ids.remove(source);
    }
    if (record.scratch) await ids.remove(this.#scratchOf(id));
    if (removal.volumes) core.templates.delete(previousOf(id));
    await core.collect();
  }

  get #snapshots(): string {
    return join(this.parts.home, "snapshots");
  }

  #scratchOf(id: string): string {
    return join(this.parts.home, "restore-tests", id);
  }

  async #contentsOf(backup: Backup, signal: AbortSignal): Promise<Contents> {
    if (this.#lastRead?.id === backup.id) return this.#lastRead.contents;
    const index = await this.#with(backup.foundOn, signal, (repository, bounded) =>
      repository.read(backup.id, backup.locator, bounded),
    );
    this.#lastRead = { id: backup.id, contents: decodeContents(index) };
    return this.#lastRead.contents;
  }

  readonly #with: WithRepository = (storage, signal, work) => {
    const { targets, repositories } = this.parts;
    if (storage !== SNAPSHOTS)
      return targets.use(storage, (place, lost) =>
        work(repositories.open(storage, place), AbortSignal.any([signal, lost])),
      );
    const path = this.#snapshots;
    makeFoldersSync(path, 0o700);
    return work(repositories.open(storage, { is: "folder", path, pinnedPath: path }), signal);
  };
}
