import { existsSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import { chmod, copyFile, rename, writeFile } from "node:fs/promises";
import { release } from "node:os";
import { basename, join } from "node:path";
import type { Progress } from "../../core/image.js";
import { decompress } from "../../images/compression.js";
import { fileStamp } from "../../images/runtime.js";
import { RecordFile } from "../../linux/durable.js";
import { findProgram } from "../../linux/packages.js";
import { runTool } from "../../linux/tool.js";
import { type Assets, derivedId } from "../../storage/assets.js";
import { HostlerError } from "../../wire/errors.js";
import { FILES, type Kernel } from "./hardware.js";

const DEBIAN_PACKAGE = "linux-image-cloud-amd64";
const NEEDED_MODULES = ["virtio_mmio", "virtio_blk", "virtio_console", "erofs", "overlay", "ext4"];
/** Kept if the kernel has them. ext4 and erofs ask for a crc32c by name rather than depend on one. */
const WELCOME_MODULES = ["crc32c_generic", "virtio_net", "loop"];
const NAME_YOUR_OWN = "set [vm] kernel to a bzImage, and [vm] modules to its modules if it has any";

export interface KernelSettings {
  kernel?: string | undefined;
  modules?: string | undefined;
}

interface KnownKernels {
  /** The last one that set-up prepared. */
  latest?: Kernel;
  byVersion: Record<string, string>;
}

/** Guest kernels, each with the few modules that a microVM needs. None is ever collected. */
export class Kernels {
  readonly #record: RecordFile<KnownKernels>;

  constructor(
    recordPath: string,
    private readonly assets: Assets,
    private readonly settings: KernelSettings,
  ) {
    this.#record = new RecordFile(recordPath, 1);
  }

  get inUse(): string[] {
    return Object.values(this.#known.byVersion);
  }

  find(version: string | undefined): Kernel | undefined {
    const { byVersion } = this.#known;
    return version && Object.hasOwn(byVersion, version) ? { version, id: byVersion[version] ?? "" } : undefined;
  }

  /** Undefined until one has been prepared or named. */
  get description(): string | undefined {
    return this.settings.kernel ?? this.#known.latest?.version;
  }

  /** The kernel for new VMs. With `refresh`, asks the distribution for a newer one. */
  async current(refresh: boolean, progress: Progress, signal: AbortSignal): Promise<Kernel> {
    const { kernel: own, modules } = this.settings;
    if (own) return this.#remember(await this.#import(own, modules, signal), false);
    const { latest } = this.#known;
    if (latest && !refresh) return latest;
    return this.#remember((await this.#fromDebian(progress, signal)) ?? (await this.#fromHost(signal)), true);
  }

  get #known(): KnownKernels {
    return this.#record.read() ?? { byVersion: {} };
  }

  #remember(kernel: Kernel, asLatest: boolean): Kernel {
    const known = this.#known;
    if (!asLatest && known.byVersion[kernel.version] === kernel.id) return kernel;
    this.#record.write(
      { latest: asLatest ? kernel : known.latest, byVersion: { ...known.byVersion, [kernel.version]: kernel.id } },
      true,
    );
    return kernel;
  }

  /** Unpacks the package without installing it, so the host's own boot is not touched. */
  async #fromDebian(progress: Progress, signal: AbortSignal): Promise<Kernel | undefined> {
    if (!findProgram("apt-cache")) return undefined;
    const listing = await runTool(["apt-cache", "depends", DEBIAN_PACKAGE], {
      purpose: "look up a kernel",
      signal,
    }).catch(() => "");
    const [, name, version = ""] = /Depends: (linux-image-(\S+))/.exec(listing) ?? [];
    if (!name) return undefined;
    const id = derivedId("kernel", name);
    await this.assets.ensure(
      id,
      {},
      (directory) =>
        this.assets.withScratch(async (cwd) => {
          progress(`downloading ${name}`);
          const purpose = `download ${name} (if it is not found, run "apt-get update")`;
          await runTool(["apt-get", "download", name], { purpose, cwd, signal, timeoutMs: 1_800_000 });
          await runTool(["dpkg-deb", "--extract", ...readdirSync(cwd), "root"], {
            purpose: "unpack the kernel",
            cwd,
            signal,
            timeoutMs: 600_000,
          });
          const modules = ["usr/lib", "lib"].map((lib) => join(cwd, "root", lib, "modules", version)).find(existsSync);
          await copyKernel(join(cwd, `root/boot/vmlinuz-${version}`), modules, directory, signal);
        }),
      signal,
    );
    return { id, version };
  }

  #fromHost(signal: AbortSignal): Promise<Kernel> {
    const modules = `/lib/modules/${release()}`;
    const image = [`/boot/vmlinuz-${release()}`, `${modules}/vmlinuz`].find(existsSync);
    if (image) return this.#import(image, modules, signal);
    throw new HostlerError(
      "missing_dependency",
      `there is no kernel for VMs: on Debian run "apt-get update"; elsewhere, ${NAME_YOUR_OWN}`,
    );
  }

  async #import(image: string, modules: string | undefined, signal: AbortSignal): Promise<Kernel> {
    for (const path of modules ? [image, modules] : [image]) {
      if (!existsSync(path)) throw new HostlerError("invalid_request", `"${path}" does not exist; ${NAME_YOUR_OWN}`);
    }
    const id = derivedId("kernel", fileStamp(image), modules);
    await this.assets.ensure(id, {}, (directory) => copyKernel(image, modules, directory, signal));
    return { id, version: readFileSync(this.assets.path(id, "version"), "utf8") };
  }
}

/** By the x86 boot protocol, a bzImage's header points at its version text. */
function versionOf(path: string): string {
  const image = readFileSync(path);
  if (image.toString("latin1", 0x202, 0x206) !== "HdrS") {
    throw new HostlerError("invalid_request", `"${path}" is not a Linux kernel for x86; ${NAME_YOUR_OWN}`);
  }
  const at = 0x200 + image.readUInt16LE(0x20e);
  return /^[\w.+~-]+/.exec(image.toString("latin1", at, at + 128))?.[0] ?? "unknown";
}

/** Modules are numbered so that each comes after those that it depends on. */
async function copyKernel(
  image: string,
  modules: string | undefined,
  directory: string,
  signal: AbortSignal,
): Promise<void> {
  await writeFile(join(directory, "version"), versionOf(image));
  await copyFile(image, join(directory, FILES.kernel));
  await chmod(join(directory, FILES.kernel), 0o644);
  mkdirSync(join(directory, "modules"));
  if (!modules) return;

  const nameOf = (path: string): string =>
    basename(path)
      .replace(/^\d+-|\.ko(\.\w+)?$/g, "")
      .replaceAll("-", "_");
  const files = readdirSync(modules, { recursive: true, encoding: "utf8" }).filter((path) =>
    /\.ko(\.\w+)?$/.test(path),
  );
  const paths = new Map(files.map((path) => [nameOf(path), join(modules, path)]));
  const loaded = new Set<string>();
  const add = async (name: string): Promise<void> => {
    const source = paths.get(name);
    // One that has no file is built in, or the boot will say that it is missing.
    if (!source || loaded.has(name)) return;
    const plain = join(directory, `${name}.ko`);
    await decompress(source, plain, signal);
    const depends = /\0depends=([\w,-]*)\0/.exec(readFileSync(plain, "latin1"))?.[1] ?? "";
    for (const needed of depends.split(",")) await add(nameOf(needed));
    await rename(plain, join(directory, "modules", `${String(loaded.add(name).size).padStart(2, "0")}-${name}.ko`));
  };
  for (const name of [...WELCOME_MODULES, ...NEEDED_MODULES]) await add(name);
}
