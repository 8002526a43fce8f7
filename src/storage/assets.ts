import { createHash, randomBytes } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, renameSync, statSync, utimesSync } from "node:fs";
import { join } from "node:path";
import { syncFilesystemAt } from "../linux/descriptors.js";
import { RecordFile, syncPath } from "../linux/durable.js";
import { makeFoldersSync } from "../linux/folders.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import { LONGEST_TIMER_MS, within } from "../wire/deadline.js";

const FORMAT = 1;
/** Marks a directory that is being built or removed. */
const TRANSIENT = "tmp-";
const UNUSED_CACHE_MS = 30 * 86_400_000;
/** The kinds that can be made again, or that matter only to an asset which needs them. Any other may be an only copy. */
const REMADE = /^(tmp|runtime|kernel|initramfs|tools|root|blank|overlay|booted|base)-/;

/** The assets that the database knows to be its own. */
export interface AssetOwnership {
  has(id: string): boolean;
  add(id: string): void;
  delete(id: string): void;
}

export interface AssetLinks {
  /** Assets that this one cannot be used without. */
  needs?: string[];
  /** This one can be made again, and is worth keeping while all of these are kept and it is being asked for. */
  cacheOf?: string[];
}

/** An id that is the same whenever `inputs` are. */
export function derivedId(kind: string, ...inputs: unknown[]): string {
  return `${kind}-${createHash("sha256").update(JSON.stringify(inputs)).digest("hex").slice(0, 24)}`;
}

export function uniqueId(kind: string): string {
  return `${kind}-${randomBytes(12).toString("hex")}`;
}

/**
 * Directories that never change once made: image layers, guest runtimes, kernels, saved VMs. Each appears whole or
 * not at all, and stays for as long as a workload, image or template leads to it.
 */
export class Assets {
  readonly #building = new Map<string, Promise<void>>();
  readonly #drafts = new Set<string>();
  /** What unfinished work has touched, and so may be about to record as its own. */
  readonly #pins = new Set<Set<string>>();

  constructor(
    readonly directory: string,
    private readonly ids: UserNamespace,
    private readonly owned: AssetOwnership = new Set<string>(),
  ) {
    // Tools that run as a sandbox's root start here, and must be able to pass through.
    makeFoldersSync(directory, 0o711);
  }

  path(id: string, ...inside: string[]): string {
    return join(this.directory, id, ...inside);
  }

  has(id: string): boolean {
    this.pin(id);
    return existsSync(this.path(id));
  }

  /** Keeps `ids` until all the work that is now in `holding` has ended. */
  pin(...ids: string[]): void {
    for (const pins of this.#pins) for (const id of ids) pins.add(id);
  }

  /** Runs work that finds or makes assets, and has recorded those that it wants by the time that it ends. */
  async holding<T>(work: () => Promise<T>): Promise<T> {
    const pins = new Set<string>();
    this.#pins.add(pins);
    return work().finally(() => this.#pins.delete(pins));
  }

  /** Builds `id` in an empty directory unless it exists. Callers that ask at once share one build. */
  async ensure(
    id: string,
    links: AssetLinks,
    build: (directory: string) => Promise<void>,
    signal?: AbortSignal,
  ): Promise<string> {
    this.pin(...(links.needs ?? []));
    if (this.has(id)) this.own(id);
    while (!this.has(id)) {
      const others = this.#building.get(id);
      // Another caller's build may be cancelled for reasons of its own, and then we try ourselves.
      if (others)
        await within(
          { ms: LONGEST_TIMER_MS, waitingFor: id, signal },
          others.catch(() => {}),
        );
      else {
        const ours = this.#build(id, links, build).finally(() => this.#building.delete(id));
        this.#building.set(id, ours);
        await ours;
      }
    }
    if (links.cacheOf) utimesSync(this.path(id), new Date(), new Date());
    return id;
  }

  /** Takes in a copy of an asset from another host, unless that is here already. It must be on the same filesystem. */
  async adopt(id: string, copy: string): Promise<void> {
    await syncFilesystemAt(copy);
    this.own(id);
    if (!this.has(id)) renameSync(copy, this.path(id));
    await syncPath(this.directory);
  }

  /** Lends an empty directory on the same filesystem. It is removed afterwards, or after a crash. */
  async withScratch<T>(work: (directory: string) => Promise<T>): Promise<T> {
    const name = uniqueId(`${TRANSIENT}work`);
    this.#drafts.add(name);
    try {
      mkdirSync(this.path(name), { mode: 0o755 });
      return await work(this.path(name));
    } finally {
      await this.ids.remove(this.path(name)).finally(() => this.#drafts.delete(name));
    }
  }

  /** Notes that it may be removed once nothing leads to it. */
  own(id: string): void {
    if (!REMADE.test(id) && !this.owned.has(id)) this.owned.add(id);
  }

  /** The same for these, and all that they need. */
  ownAll(roots: Iterable<string>): void {
    const found = new Set(roots);
    for (const id of found) {
      if (existsSync(this.path(id))) this.own(id);
      for (const needed of this.#record(id).read()?.needs ?? []) found.add(needed);
    }
  }

  /** Those that the database has never heard of, and that cannot be made again. They are kept. */
  unrecognised(): string[] {
    return readdirSync(this.directory).filter((id) => !REMADE.test(id) && !this.owned.has(id));
  }

  /** Removes those of our own that neither `roots` nor unfinished work leads to. Returns the ids. */
  async collect(roots: Iterable<string>): Promise<string[]> {
    const names = readdirSync(this.directory).filter((name) => !this.#drafts.has(name));
    const links = new Map(names.map((id) => [id, id.startsWith(TRANSIENT) ? {} : (this.#record(id).read() ?? {})]));
    const kept = new Set([...roots, ...this.#building.keys(), ...[...this.#pins].flatMap((pins) => [...pins])]);
    for (const id of this.unrecognised()) kept.add(id);
    for (let before = -1; before !== kept.size; ) {
      before = kept.size;
      for (const [id, { needs = [], cacheOf = [] }] of links) {
        if (cacheOf.length > 0 && cacheOf.every((source) => kept.has(source)) && this.#usedLately(id)) kept.add(id);
        if (kept.has(id)) for (const needed of needs) kept.add(needed);
      }
    }
    const unused = names.filter((id) => !kept.has(id));
    // Renamed first, and all before anything is awaited, so that nobody finds half of one.
    const doomed = unused.map((id) => {
      const name = uniqueId(`${TRANSIENT}old`);
      renameSync(this.path(id), this.path(name));
      this.#drafts.add(name);
      return name;
    });
    for (const name of doomed) await this.ids.remove(this.path(name)).finally(() => this.#drafts.delete(name));
    for (const id of unused) if (!existsSync(this.path(id))) this.owned.delete(id);
    return unused;
  }

  /** Bytes allocated on the disk. */
  async size(id: string): Promise<number> {
    const usage = await this.ids.runAsOwner(["du", "-sB1", "--", this.path(id)], { purpose: "measure stored data" });
    return Number.parseInt(usage, 10);
  }

  #usedLately(id: string): boolean {
    return Date.now() - statSync(this.path(id)).mtimeMs < UNUSED_CACHE_MS;
  }

  #record(id: string): RecordFile<AssetLinks> {
    return new RecordFile(this.path(id, "asset.json"), FORMAT);
  }

  #build(id: string, links: AssetLinks, build: (directory: string) => Promise<void>): Promise<void> {
    return this.withScratch(async (draft) => {
      await build(draft);
      new RecordFile<AssetLinks>(join(draft, "asset.json"), FORMAT).write(links);
      await syncFilesystemAt(draft);
      this.own(id);
      renameSync(draft, this.path(id));
      await syncPath(this.directory);
    });
  }
}
