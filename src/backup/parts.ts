import type { Folders, Repositories, Repository } from "../core/data/archive.js";
import type { GuestDisks } from "../core/instances/guest-disks.js";
import type { GuestRunner } from "../core/instances/guest-runner.js";
import type { Instance } from "../core/instances/instance.js";
import type { Core } from "../core/parts.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import type { Targets } from "../storage/targets/targets.js";

/** What the saving and restoring of files work with. */
export interface FileParts {
  home: string;
  core: Core;
  ids: UserNamespace;
  targets: Targets;
  repositories: Repositories;
  folders: Folders;
  disks: GuestDisks;
  guests: GuestRunner;
  others(): Instance[];
}

export type WithRepository = <T>(
  storage: string,
  signal: AbortSignal,
  work: (repository: Repository, signal: AbortSignal) => Promise<T>,
) => Promise<T>;

/** What a restore or a backup has under way. */
export interface Custody {
  /** Folders of ours, which go when it ends either way. */
  stages: string[];
  /** Once all is staged: what is to take the place of what. */
  moves?: { form: "folder" | "file"; live: string; stage: string; fresh: string; keep: string[] }[];
  /** Whether the guest's machine is replaced: by the staged seed, or with none, by a new one of its image. */
  machine?: boolean;
}

export function custodyOf({ progress }: Instance): Custody {
  return (progress.custody as Custody | undefined) ?? { stages: [] };
}
