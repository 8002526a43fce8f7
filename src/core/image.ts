import type { Made } from "./authority/policy.js";

/** What an image says about the commands that run in it. */
export interface ImageConfig {
  env?: Record<string, string>;
  user?: string;
  workdir?: string;
  entrypoint?: string[];
  cmd?: string[];
}

/** A root filesystem. */
export interface Image {
  name: string;
  /** Assets, each with a `root` folder in overlayfs form; the topmost comes first. */
  layers: string[];
  /** Parts of the host that it shows, read-only. */
  hostMounts: { source: string; target: string }[];
  config: ImageConfig;
}

/** What a machine starts from. */
export interface Origin {
  image: Image;
  /** An asset that only the driver which saved it understands: a machine's disk, and perhaps its memory. */
  saved?: string;
}

export function assetsOf({ image, saved }: Origin): string[] {
  return saved ? [...image.layers, saved] : image.layers;
}

export type Progress = (text: string) => void;

/** An image under its name, as listings show it. */
export interface StoredImage extends Made {
  image: Image;
  /** Of its OCI configuration, if it came with one. */
  digest: string;
  sizeBytes: number;
  createdAt: number;
}

export type NewImage = Omit<StoredImage, "sizeBytes" | "createdAt">;

/** Where the core gets images from. `pull` and `import` fetch one; only `keep` gives it its name. */
export interface ImageStore {
  readonly builtIn: readonly string[];
  /** The one spelling of a name that could be kept. Throws for any other name. */
  canonical(name: string): string;
  /** Undefined if it is not on this host, or is no image name at all. */
  find(name: string): Promise<Image | undefined>;
  /** Whether that name stands for an image with folders of the host in it. */
  showsHost(name: string): boolean;
  list(): StoredImage[];
  pull(name: string, progress: Progress, signal: AbortSignal): Promise<NewImage>;
  import(path: string, name: string, progress: Progress, signal: AbortSignal): Promise<NewImage>;
  keep(made: NewImage): Promise<StoredImage>;
  remove(name: string): boolean;
  assetsInUse(): string[];
}
