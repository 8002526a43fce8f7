import type { Archive, Repository, Saved, Tree, Work } from "../core/data/archive.js";
import { HostlerError, hasCode } from "../wire/errors.js";
import type { Opener, Site } from "./opener.js";
import { runLocking } from "./restic/locks.js";
import type { Restic } from "./restic/restic.js";
import { restorePaths } from "./restic/restore.js";
import { identifyTrees, saveTrees } from "./restic/save.js";
import { archiveOf, labelTags, type Snapshot } from "./restic/snapshots.js";
import type { Turns } from "./turns.js";
import type { Unfinished } from "./unfinished.js";
import type { Workshop } from "./workshop.js";

type Kind = "none" | "shared" | "alone";

/** What all calls on one target share. */
export interface Shared {
  target: string;
  turns: Turns;
  opener: Opener;
  unfinished: Unfinished;
  workshop: Workshop;
}

export class ResticRepository implements Repository {
  constructor(
    private readonly site: Site,
    private readonly shared: Shared,
  ) {}

  list(signal: AbortSignal): Promise<Archive[]> {
    return this.#use("none", signal, async (restic) =>
      restic ? (await this.shared.unfinished.whole(restic, signal)).map(archiveOf) : [],
    );
  }

  save(trees: Tree[], options: Work & { labels: Record<string, string>; parent?: string | undefined }): Promise<Saved> {
    const { target, opener, unfinished, workshop } = this.shared;
    const { signal } = options;
    return this.#inTurn("shared", signal, async () => {
      const identities = await identifyTrees(workshop, trees, options);
      const restic = await opener.forSaving(this.site, signal);
      await unfinished.clear(restic, signal);
      // The parent may have been forgotten since the caller listed it.
      const earlier = options.parent ? await unfinished.whole(restic, signal) : [];
      const parent = earlier.find(({ id }) => id === options.parent)?.id;
      try {
        return await unfinished.during(target, (tag) =>
          saveTrees(restic, trees, { ...options, parent, identities, tags: [tag, ...labelTags(options.labels)] }),
        );
      } catch (error) {
        // Where this cannot be done now, the snapshot stays hidden until the next save or prune does it.
        if (!signal.aborted && !hasCode(error, "timeout")) await unfinished.clear(restic, signal).catch(() => {});
        throw error;
      }
    });
  }

  read(id: string, path: string, signal: AbortSignal): Promise<Buffer> {
    return this.#withSnapshot(id, signal, (restic) =>
      restic.output(["dump", "--no-lock", "--", id, path], { purpose: `read ${path}`, signal }).catch((error) => {
        if (!hasCode(error, "internal_error") || !error.message.includes("not found in snapshot")) throw error;
        throw new HostlerError("not_found", `the backup ${id.slice(0, 8)} has no ${path}`);
      }),
    );
  }

  restore(id: string, paths: string[], into: string, options: Work): Promise<void> {
    return this.#withSnapshot(id, options.signal, async (restic, snapshot) => {
      if (paths.length > 0) await restorePaths(restic, snapshot, paths, into, options);
    });
  }

  /** Those that are gone already are no error. */
  async forget(ids: string[], signal: AbortSignal): Promise<void> {
    if (ids.length === 0) return;
    await this.#use("alone", signal, async (restic) => {
      if (!restic) return;
      const stored = (await this.shared.unfinished.whole(restic, signal)).map(({ id }) => id);
      const present = stored.filter((id) => ids.includes(id));
      if (present.length > 0) await maintain(restic, ["forget", ...present], "forget backups", signal);
    });
  }

  prune(signal: AbortSignal): Promise<void> {
    return this.#use("alone", signal, async (restic) => {
      if (!restic) return;
      await this.shared.unfinished.clear(restic, signal);
      await maintain(restic, ["prune"], "free the space of old backups", signal);
    });
  }

  async check(readPercent: number, signal: AbortSignal): Promise<void> {
    if (!(readPercent >= 0 && readPercent <= 100)) {
      throw new HostlerError("invalid_request", `a check reads from 0 to 100 percent of the data, not ${readPercent}`);
    }
    const reading = readPercent > 0 ? [`--read-data-subset=${readPercent}%`] : [];
    await this.#use("alone", signal, (restic) =>
      // It makes itself an empty cache, which goes with the scratch folder however it ends.
      maintain(this.#required(restic), ["check", "--cache-dir=.", ...reading], "verify the backups", signal),
    );
  }

  password(signal: AbortSignal): Promise<string> {
    return this.#use("none", signal, async (restic) => this.#required(restic).password);
  }

  #withSnapshot<T>(id: string, signal: AbortSignal, work: (restic: Restic, found: Snapshot) => Promise<T>): Promise<T> {
    const { target, unfinished } = this.shared;
    return this.#use("shared", signal, async (restic) => {
      const snapshot = restic && (await unfinished.whole(restic, signal)).find((stored) => stored.id === id);
      if (restic && snapshot) return work(restic, snapshot);
      throw new HostlerError("not_found", `there is no backup ${id} on "${target}"; see \`hostler backup ls\``);
    });
  }

  #required(restic: Restic | undefined): Restic {
    if (restic) return restic;
    throw new HostlerError("not_found", `there is no repository on "${this.shared.target}" yet; make a backup first`);
  }

  #use<T>(kind: Kind, signal: AbortSignal, work: (restic: Restic | undefined) => Promise<T>): Promise<T> {
    return this.#inTurn(kind, signal, async () => work(await this.shared.opener.existing(this.site, signal)));
  }

  async #inTurn<T>(kind: Kind, signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    try {
      return await (kind === "none" ? work() : this.shared.turns.take(kind, signal, work));
    } catch (error) {
      this.shared.opener.doubt();
      throw HostlerError.from(error);
    }
  }
}

async function maintain(restic: Restic, args: string[], purpose: string, signal: AbortSignal): Promise<void> {
  restic.requireSuccess(await runLocking(restic, args, { purpose, signal }), { purpose });
}
