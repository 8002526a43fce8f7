// Bringing a backup next to the live data, on the same filesystems, so that putting it in place is only renaming.
import { accessSync, constants, existsSync, mkdirSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import type { Repository } from "../core/data/archive.js";
import type { Backup } from "../core/data/backup.js";
import type { StageOrder } from "../core/data/custodian.js";
import type { Instance } from "../core/instances/instance.js";
import { isGuest } from "../core/instances/spec.js";
import { usersOfVolume } from "../core/operations/create.js";
import { flushingDuring, syncFilesystemAt } from "../linux/descriptors.js";
import { convertDisk } from "../linux/disk-image.js";
import { makeFoldersSync } from "../linux/folders.js";
import { HostlerError, unless } from "../wire/errors.js";
import { formatBytes } from "../wire/limits.js";
import { isWithin } from "../wire/paths.js";
import { type Contents, type Part, RUNNERS_OWN } from "./contents.js";
import { mountPoints, requireNoMountWithin } from "./mount-points.js";
import { type Custody, custodyOf, type FileParts } from "./parts.js";
import { exclusionsFor, isEmpty, isVolume, pathOf, realPath, requireApart } from "./places.js";

const STAGE = ".hostler-restore";

export function stagedSeed(id: string): string {
  return `staged:${id}`;
}

export class Staging {
  readonly #moves: NonNullable<Custody["moves"]> = [];

  constructor(
    private readonly parts: FileParts,
    private readonly instance: Instance,
    private readonly source: { repository: Repository; backup: Backup; contents: Contents },
    private readonly task: StageOrder,
  ) {}

  async run(): Promise<void> {
    const { instance } = this;
    const { contents, backup } = this.source;
    const launch = instance.proven;
    if (
      isGuest(launch) &&
      isGuest(contents.manifest.spec.launch) &&
      contents.privileged !== this.parts.ids.privileged
    ) {
      const who = contents.privileged ? "root" : "an ordinary user";
      throw new HostlerError(
        "unsupported",
        `an agent that was ${who} made this backup of a guest; restore it with such an agent`,
      );
    }
    const [own, declared] = [true, false].map((is) =>
      contents.parts.filter(({ name }) => name.startsWith(RUNNERS_OWN) === is),
    );
    // All are looked at before any is fetched.
    const places = (declared ?? []).map((part) => ({ part, ...this.#placeOf(part) }));
    for (const { part, live, keep } of places) await this.#fetch(part, live, keep);
    await this.#fetchRunners(own ?? []);
    const machine = isGuest(launch) && !backup.set;
    if (machine) await this.#fetchMachine();
    instance.note({ custody: { ...custodyOf(instance), moves: this.#moves, machine } });
  }

  #placeOf(part: Part): { live: string; keep: string[] } {
    const { parts, instance } = this;
    const { spec, id } = instance;
    const holding = spec.holdings.find(({ name }) => name === part.name);
    if (!holding) {
      const advice = "declare it again, or restore under a new name with --to";
      throw new HostlerError("conflict", `the backup holds "${part.name}", which "${id}" has no place for; ${advice}`);
    }
    const live = pathOf(parts, spec, holding);
    if (isVolume(holding) && live.endsWith(".ext4") !== (part.form === "disk"))
      throw new HostlerError(
        "conflict",
        `the volume at ${part.name} was saved from another driver; restore it with that one`,
      );
    requireApart(parts, instance, live);
    const overlaps = ({ source }: { source: string }): boolean =>
      source.startsWith("/") && (isWithin(realPath(source), live) || isWithin(live, realPath(source)));
    const sharers = instance.record.scratch
      ? []
      : isVolume(holding)
        ? usersOfVolume(parts.core, holding.source).filter(
            (user) => user !== id && parts.core.registry.find(user)?.record.status !== "stopped",
          )
        : parts
            .others()
            .flatMap((other) =>
              other !== instance && other.current && other.spec.holdings.some(overlaps) ? other.id : [],
            );
    if (sharers.length > 0)
      throw new HostlerError("conflict", `${holding.source} is also in use by ${sharers.join(", ")}; stop that first`);
    return { live, keep: [...part.exclude, ...exclusionsFor(parts, spec, holding, [])] };
  }

  async #fetch(part: Part, live: string, keep: string[]): Promise<void> {
    const { repository, backup } = this.source;
    const { signal, progress } = this.task;
    const form = part.form === "folder" ? "folder" : "file";
    requireNoMountWithin(live);
    const stage = await this.#makeStage(live, form);
    const into = join(stage, "new");
    mkdirSync(into, { mode: 0o700 });
    await flushingDuring(stage, () =>
      repository.restore(backup.id, [part.path], into, {
        signal,
        asGuest: isGuest(this.instance.spec.launch),
        progress: (done, total) => progress(`restoring ${part.name}: ${formatBytes(done)} of ${formatBytes(total)}`),
      }),
    );
    let fresh = join(into, part.path);
    if (part.form === "disk") {
      const image = { driver: "qcow2", file: { driver: "file", filename: fresh }, backing: null };
      fresh = join(stage, "disk");
      await convertDisk(image, "raw", fresh, signal);
    }
    if (!existsSync(fresh))
      throw new HostlerError("internal_error", `the backup lacks "${part.name}", which its index names`);
    // Before the journal says that it is complete.
    await syncFilesystemAt(stage);
    this.#moves.push({ form, live, stage, fresh, keep });
  }

  /** Beside `live` where that can be. Within it, the server could reach the stage, and so must stop first. */
  async #makeStage(live: string, form: "folder" | "file"): Promise<string> {
    const { instance } = this;
    const parent = dirname(live);
    makeFoldersSync(parent);
    const writable = unless(["EACCES", "EROFS", "EPERM"], () => accessSync(parent, constants.W_OK) ?? true);
    const sameDisk =
      !existsSync(live) || (statSync(live).dev === statSync(parent).dev && !mountPoints().includes(live));
    const beside = form === "file" || !existsSync(live) || (writable && sameDisk);
    if (!beside) await this.task.halt();
    const stage = beside ? join(parent, `${STAGE}-${basename(live).slice(0, 100)}`) : join(live, STAGE);
    instance.note({ custody: { stages: [...custodyOf(instance).stages, stage] } });
    await this.parts.ids.remove(stage);
    mkdirSync(stage, { mode: 0o700 });
    return stage;
  }

  async #fetchRunners(own: Part[]): Promise<void> {
    const { proven: launch, parts } = this.instance;
    if (own.length === 0 || !launch) return;
    const copies = this.#moves.map(({ live, fresh }) => ({ live, copy: fresh }));
    const folders =
      launch.sealed?.own ??
      (await parts.runners[launch.driver].ownFolders?.(launch, this.task.signal, { copies }))?.folders;
    for (const part of own) {
      const name = part.name.slice(RUNNERS_OWN.length);
      const live = folders?.[name];
      if (!live)
        throw new HostlerError("conflict", `the backup holds the volume "${name}", which the stack has no place for`);
      if (!isEmpty(live)) this.task.occupied?.(`the volume "${name}"`);
      await this.#fetch(part, realPath(live), []);
    }
  }

  async #fetchMachine(): Promise<void> {
    const [{ core, disks }, { repository, backup, contents }] = [this.parts, this.source];
    const { machine, manifest } = contents;
    const [then, now] = [manifest.spec.launch, this.instance.proven];
    if (!machine || !isGuest(then) || !isGuest(now)) return;
    if (then.image !== now.image || then.driver !== now.driver) {
      return this.task.progress(`it ran "${then.image}" then, so only its mounts are restored, under "${now.image}"`);
    }
    const { signal } = this.task;
    const lacking = Object.entries(machine.layers).filter(([id]) => !core.assets.has(id));
    await core.assets.withScratch(async (scratch) => {
      const into = join(scratch, "new");
      mkdirSync(into, { mode: 0o700 });
      await repository.restore(backup.id, [machine.path, ...lacking.map(([, path]) => path)], into, {
        signal,
        asGuest: true,
      });
      for (const [id, path] of lacking) await core.assets.adopt(id, join(into, path));
      disks.setSeed(stagedSeed(this.instance.id), await disks.import(join(into, machine.path), machine.facts, signal));
    });
  }
}
