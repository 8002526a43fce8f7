import type { Image, ImageStore, NewImage, Progress, StoredImage } from "../core/image.js";
import type { Table } from "../core/store.js";
import { requireTools } from "../linux/packages.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import type { Assets } from "../storage/assets.js";
import { HostlerError } from "../wire/errors.js";
import { fetchFromPath } from "./archive.js";
import { BASE, BuiltInImages } from "./built-in.js";
import { parseReference, requireReference } from "./reference.js";
import { type Fetch, type FetchedImage, fetchFromRegistry } from "./skopeo.js";
import { unpack } from "./unpack.js";

export interface ImagesOptions {
  table: Table<StoredImage>;
  assets: Assets;
  ids: UserNamespace;
  /** For the base image. */
  node: string;
  /** Registries, besides those on this machine, that may be reached without verified TLS. */
  insecureRegistries: readonly string[];
}

/** The images on this host: built in, pulled, imported or built. */
export class Images implements ImageStore {
  readonly #builtIn: BuiltInImages;

  constructor(private readonly options: ImagesOptions) {
    this.#builtIn = new BuiltInImages(options.assets, options.ids, options.node);
  }

  get builtIn(): readonly string[] {
    return BuiltInImages.names.filter((name) => name !== BASE || !this.#stored(name));
  }

  canonical(name: string): string {
    if (name === BASE || !this.builtIn.includes(name)) return requireReference(name).short;
    throw new HostlerError("invalid_request", `"${name}" is a built-in image, and cannot be changed; use another name`);
  }

  async find(name: string): Promise<Image | undefined> {
    if (BuiltInImages.names.includes(name) && this.builtIn.includes(name)) return this.#builtIn.get(name);
    const image = this.#stored(name);
    this.options.assets.pin(...(image?.layers ?? []));
    return image;
  }

  showsHost(name: string): boolean {
    return name === "host" || Boolean(this.#stored(name)?.hostMounts.length);
  }

  list(): StoredImage[] {
    return this.options.table.all();
  }

  pull(name: string, progress: Progress, signal: AbortSignal): Promise<NewImage> {
    return this.#obtain(name, progress, signal, (fetch) => {
      progress(`pulling ${name}`);
      return fetchFromRegistry(requireReference(name), this.options.insecureRegistries, fetch);
    });
  }

  import(path: string, name: string, progress: Progress, signal: AbortSignal): Promise<NewImage> {
    return this.#obtain(name, progress, signal, (fetch) => fetchFromPath(path, name, fetch));
  }

  async keep(made: NewImage): Promise<StoredImage> {
    const { assets, table } = this.options;
    const sizes = await Promise.all(made.image.layers.map((layer) => assets.size(layer)));
    const stored = { ...made, sizeBytes: sizes.reduce((sum, size) => sum + size, 0), createdAt: Date.now() };
    table.put(made.image.name, stored);
    return stored;
  }

  remove(name: string): boolean {
    return this.options.table.delete(name);
  }

  assetsInUse(): string[] {
    return [...this.#builtIn.inUse, ...this.list().flatMap(({ image }) => image.layers)];
  }

  #stored(name: string): Image | undefined {
    return this.options.table.get(parseReference(name)?.short ?? "")?.image;
  }

  #obtain(
    name: string,
    progress: Progress,
    signal: AbortSignal,
    fetchImage: (fetch: Fetch) => Promise<FetchedImage>,
  ): Promise<NewImage> {
    const { assets, ids } = this.options;
    requireTools("OCI images", ["skopeo", "umoci", "tar", "gzip", "unshare", "nsenter"]);
    return assets.withScratch(async (scratch) => {
      const fetch = { scratch, progress, signal };
      const fetched = await fetchImage(fetch);
      const layer = await unpack(fetched, assets, ids, fetch);
      return { image: { name, layers: [layer], hostMounts: [], config: fetched.config }, digest: fetched.digest };
    });
  }
}
