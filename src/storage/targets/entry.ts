import { join, resolve } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { HostlerError } from "../../wire/errors.js";
import { isMountType } from "../../wire/mount-sources.js";
import { randomId } from "../../wire/names.js";
import type { Sealer } from "../sealer.js";
import type { Site } from "./connection.js";
import { type Credentials, isFolder, type TargetSpec } from "./target.js";

const FORMAT = 1;

/** A target as it is stored. */
export interface TargetRecord {
  format: number;
  incarnation: string;
  spec: Omit<TargetSpec, "credentials">;
  /** Sealed JSON; empty if there are none. */
  credentials: string;
  /** Where it may be attached. After a change of the spec, this stays until that place has been let go. */
  site: Site;
  /** Whether the folder at `site` has been given its marker. */
  marked: boolean;
}

export interface Manifest {
  table: { all(): TargetRecord[]; put(key: string, record: TargetRecord): void; delete(key: string): void };
  sealer: Sealer;
  /** For the targets that name no path. */
  directories: { folders: string; mounts: string };
}

function siteOf({ id, type, path, durableId }: TargetRecord["spec"], { directories }: Manifest): Site {
  if (!isFolder({ type })) return { type, path: "", durableId };
  if (isMountType(type)) return { type, path: resolve(path || join(directories.mounts, id)), durableId };
  return { type, path: resolve(path || join(directories.folders, id)), durableId: "" };
}

function sealed({ credentials, ...spec }: TargetSpec, sealer: Sealer): Pick<TargetRecord, "spec" | "credentials"> {
  const text = JSON.stringify(credentials);
  return { spec, credentials: text === "{}" ? "" : sealer.seal(text) };
}

/** One target's row of the manifest. A change is in the table before it is here. */
export class Entry {
  spec: TargetSpec;
  /** Why its credentials cannot be read, if so. Declaring it again mends that. */
  locked: HostlerError | undefined;

  constructor(
    private record: TargetRecord,
    private readonly manifest: Manifest,
  ) {
    const { format, spec, credentials } = record;
    if (format > FORMAT) {
      throw new HostlerError("unsupported", `storage has format ${format}, from a newer Hostler; upgrade this one`);
    }
    this.spec = { ...spec, credentials: {} };
    try {
      if (credentials) this.spec.credentials = JSON.parse(manifest.sealer.open(credentials)) as Credentials;
    } catch (error) {
      this.locked = HostlerError.from(error);
    }
  }

  static create(spec: TargetSpec, manifest: Manifest): Entry {
    const birth = { format: FORMAT, incarnation: randomId(), site: siteOf(spec, manifest), marked: false };
    const record = { ...birth, ...sealed(spec, manifest.sealer) };
    manifest.table.put(spec.id, record);
    return new Entry(record, manifest);
  }

  get incarnation(): string {
    return this.record.incarnation;
  }

  get site(): Site {
    return this.record.site;
  }

  get marked(): boolean {
    return this.record.marked;
  }

  get mustMove(): boolean {
    return !isDeepStrictEqual(this.site, siteOf(this.spec, this.manifest));
  }

  declare(spec: TargetSpec): void {
    this.#store(sealed(spec, this.manifest.sealer));
    this.spec = structuredClone(spec);
    this.locked = undefined;
  }

  mark(): void {
    this.#store({ marked: true });
  }

  move(): void {
    this.#store({ site: siteOf(this.spec, this.manifest), marked: false });
  }

  #store(change: Partial<TargetRecord>): void {
    const record = { ...this.record, ...change };
    this.manifest.table.put(record.spec.id, record);
    this.record = record;
  }
}
