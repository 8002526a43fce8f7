import {
  existsSync,
  lstatSync,
  readdirSync,
  readlinkSync,
  renameSync,
  rmSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { basename, join } from "node:path";
import { RecordFile } from "../linux/durable.js";
import { formatExt4 } from "../linux/ext4.js";
import { makeFoldersSync } from "../linux/folders.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import { HostlerError, unless } from "../wire/errors.js";
import { MiB } from "../wire/limits.js";
import { requireName } from "../wire/names.js";

const FORMAT = 1;
const DEFAULT_SIZE_MB = 10_240;
const SMALLEST_MB = 16;
/** No volume's name starts with a dot. */
const DOOMED = ".removing-";

export interface Volume {
  name: string;
  sizeMb: number;
  createdAt: number;
  /** The instance whose data it holds. This outlasts that instance. */
  instance?: string | undefined;
  byOwner?: boolean | undefined;
}

function recordOf(directory: string): RecordFile<Volume> {
  return new RecordFile(join(directory, "volume.json"), FORMAT);
}

/** Named data that outlives sandboxes. A volume takes its form, a folder or a disk image, from its first user. */
export class Volumes {
  /** The machines that have a volume, but are no workload's. */
  otherUsers: (name: string) => string[] = () => [];

  constructor(
    private readonly directory: string,
    private readonly ids: UserNamespace,
  ) {
    makeFoldersSync(directory, 0o700);
  }

  path(name: string): string {
    return join(this.directory, requireName("volume name", name));
  }

  find(name: string): Volume | undefined {
    return recordOf(this.path(name)).read();
  }

  /** Also while its storage is away. */
  exists(name: string): boolean {
    return lstatSync(this.path(name), { throwIfNoEntry: false }) !== undefined;
  }

  list(): Volume[] {
    return readdirSync(this.directory).flatMap((name) => (!name.startsWith(".") && this.find(name)) || []);
  }

  create(
    name: string,
    { sizeMb = DEFAULT_SIZE_MB, byOwner }: { sizeMb?: number | undefined; byOwner?: boolean } = {},
  ): Volume {
    if (this.find(name)) throw new HostlerError("conflict", `the volume "${name}" exists already`);
    if (this.#placeOf(name) && !existsSync(this.path(name)))
      throw new HostlerError(
        "capacity_unavailable",
        `the storage of the volume "${name}" is away; see "hostler storage ls"`,
      );
    if (sizeMb < SMALLEST_MB) throw new HostlerError("invalid_request", `a volume needs at least ${SMALLEST_MB} MB`);
    const volume = { name, sizeMb, createdAt: Date.now(), byOwner };
    makeFoldersSync(this.path(name));
    recordOf(this.path(name)).write(volume, true);
    return volume;
  }

  /** Makes it if need be, here or in `place` on a storage target, and marks it as an instance's. */
  claim(
    name: string,
    instance: string,
    { place, sizeMb }: { place?: string | undefined; sizeMb?: number | undefined },
  ): void {
    if (place !== this.#placeOf(name)) this.#move(name, place);
    const volume = this.find(name) ?? this.create(name, { sizeMb });
    if (!volume.instance) recordOf(this.path(name)).write({ ...volume, instance }, true);
  }

  async remove(name: string): Promise<void> {
    if (!this.find(name)) throw new HostlerError("not_found", `there is no volume "${name}"; see "hostler volume ls"`);
    this.requireNoOtherUser(name);
    const place = this.#placeOf(name);
    // Its record outlasts its data and its link, so that the same call finishes a removal that was cut short.
    if (place) for (const data of [volumeFolder(place), volumeDisk(place)]) await this.ids.remove(data);
    renameSync(this.path(name), join(this.directory, `${DOOMED}${Date.now()}-${name}`));
    if (place) rmSync(place, { recursive: true, force: true });
    await this.finishRemovals();
  }

  requireNoOtherUser(name: string): void {
    const [machine] = this.otherUsers(name);
    if (!machine) return;
    const user = `the machine ${machine}, of which state.db has no record`;
    throw new HostlerError("conflict", `the volume "${name}" is in use by ${user}; see "hostler state ls"`);
  }

  /** Also of the folders of volumes that a kill caught before they had a record, and that nothing else can name. */
  async finishRemovals(): Promise<void> {
    for (const entry of readdirSync(this.directory, { withFileTypes: true })) {
      const path = join(this.directory, entry.name);
      if (entry.name.startsWith(".") || !entry.isDirectory()) continue;
      const inside = unless(["EACCES"], () => readdirSync(path));
      if (inside?.every((name) => name === "volume.json.new")) rmSync(path, { recursive: true, force: true });
    }
    const doomed = readdirSync(this.directory).filter((name) => name.startsWith(DOOMED));
    for (const name of doomed) await this.ids.remove(join(this.directory, name));
  }

  #placeOf(name: string): string | undefined {
    return unless(["ENOENT", "EINVAL"], () => readlinkSync(this.path(name)));
  }

  /** Only the link moves. Data is never left behind unseen: it must be at the new place, or there must be none. */
  #move(name: string, place: string | undefined): void {
    const [path, old] = [this.path(name), this.#placeOf(name)];
    const hasData = [volumeFolder(path), volumeDisk(path)].some((data) => existsSync(data));
    if (hasData && !(old && place && recordOf(place).read())) {
      throw new HostlerError(
        "conflict",
        `the volume "${name}" has its data in ${old ?? path}; move that folder to ${place ?? path}, or give the volume another name and restore a backup`,
      );
    }
    rmSync(path, { recursive: true, force: true });
    if (!place) return;
    makeFoldersSync(place);
    symlinkSync(place, path);
  }
}

export function volumeFolder(directory: string): string {
  return join(directory, "data");
}

export function volumeDisk(directory: string): string {
  return join(directory, "disk.ext4");
}

// A filesystem that a VM has written could attack the host's kernel, so the host never mounts one for a container.
function refuseOtherForm(directory: string, other: string, users: string): void {
  if (!existsSync(other)) return;
  const advice = 'use another name, and move the files with "hostler cp"';
  throw new HostlerError("conflict", `the volume "${basename(directory)}" is one of ${users}; ${advice}`);
}

export async function prepareVolumeFolder(directory: string, ids: UserNamespace): Promise<void> {
  refuseOtherForm(directory, volumeDisk(directory), "VMs");
  if (makeFoldersSync(volumeFolder(directory))) await ids.give(volumeFolder(directory));
}

export async function prepareVolumeDisk(directory: string): Promise<void> {
  refuseOtherForm(directory, volumeFolder(directory), "containers");
  if (existsSync(volumeDisk(directory))) return;
  const draft = `${volumeDisk(directory)}.new`;
  writeFileSync(draft, "", { mode: 0o600 });
  truncateSync(draft, (recordOf(directory).read()?.sizeMb ?? DEFAULT_SIZE_MB) * MiB);
  await formatExt4(draft, { journal: true });
  renameSync(draft, volumeDisk(directory));
}

/** Where a volume lives on the target whose folder is `target`. */
export function volumeOn(target: string, name: string): string {
  return join(target, "hostler-volumes", name);
}
