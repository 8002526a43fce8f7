import { existsSync, readFileSync } from "node:fs";
import { release } from "node:os";
import type { Progress } from "../../core/image.js";
import { fileStamp } from "../../images/runtime.js";
import { RecordFile } from "../../linux/durable.js";
import { type Assets, derivedId } from "../../storage/assets.js";
import { errnoOf, HostlerError, messageOf } from "../../wire/errors.js";
import type { Kernel } from "./hardware.js";
import { copyKernel, faultOfKernel, NAME_YOUR_OWN } from "./kernel-files.js";
import { findKernelPackage, unpackKernel } from "./kernel-packages.js";

const UNREADABLE: Record<string, string> = {
  ENOENT: "does not exist",
  EACCES: "may not be read by this user",
  ENOTDIR: "is not a folder",
};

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

  /** Checks the kernel for new VMs, and downloads nothing. Undefined until one has been prepared or named. */
  async verify(signal: AbortSignal): Promise<Kernel | undefined> {
    if (this.settings.kernel) return this.current(false, () => {}, signal);
    const { latest } = this.#known;
    const fault = latest && faultOfKernel(this.assets.path(latest.id));
    if (!fault) return latest;
    throw new HostlerError("internal_error", `kernel ${latest.version} is damaged: ${fault}; run "hostler setup vm"`);
  }

  /** The kernel for new VMs. With `refresh`, asks the distribution for a newer one. */
  async current(refresh: boolean, progress: Progress, signal: AbortSignal): Promise<Kernel> {
    const { kernel: own, modules } = this.settings;
    if (own) return this.#remember(await this.#import(own, modules, NAME_YOUR_OWN, signal), false);
    const { latest } = this.#known;
    if (latest && !refresh && !faultOfKernel(this.assets.path(latest.id))) return latest;
    return this.#remember((await this.#fromApt(progress, signal)) ?? (await this.#fromHost(signal)), true);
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

  async #fromApt(progress: Progress, signal: AbortSignal): Promise<Kernel | undefined> {
    const found = await findKernelPackage(signal);
    if (!found) return undefined;
    const download = (directory: string): Promise<void> =>
      this.assets.withScratch(async (scratch) => {
        const { image, modules } = await unpackKernel(found, scratch, progress, signal);
        await copyKernel(image, modules, directory, signal);
      });
    return { id: await this.#ensureWhole(derivedId("kernel", found.name), download, signal), version: found.version };
  }

  #fromHost(signal: AbortSignal): Promise<Kernel> {
    const modules = `/lib/modules/${release()}`;
    const image = [`/boot/vmlinuz-${release()}`, `${modules}/vmlinuz`].find(existsSync);
    const advice = `on Debian or Ubuntu run "apt-get update", so that one can be downloaded; elsewhere, ${NAME_YOUR_OWN}`;
    if (image) return this.#import(image, existsSync(modules) ? modules : undefined, advice, signal);
    throw new HostlerError("missing_dependency", `there is no kernel for VMs: ${advice}`);
  }

  async #import(image: string, modules: string | undefined, advice: string, signal: AbortSignal): Promise<Kernel> {
    try {
      const copy = (directory: string): Promise<void> => copyKernel(image, modules, directory, signal);
      const id = await this.#ensureWhole(derivedId("kernel", fileStamp(image), modules), copy, signal);
      return { id, version: readFileSync(this.assets.path(id, "version"), "utf8") };
    } catch (cause) {
      const { path } = cause as NodeJS.ErrnoException;
      const errno = errnoOf(cause);
      const isTheirs = path === image || (modules !== undefined && path?.startsWith(modules));
      if (!errno || errno === "ENOSPC" || !isTheirs) throw cause;
      const fault = UNREADABLE[errno] ?? `cannot be read (${messageOf(cause)})`;
      throw new HostlerError("invalid_request", `there is no kernel for VMs: "${path}" ${fault}; ${advice}`, { cause });
    }
  }

  /** An asset never changes, so a damaged one is replaced by one with another id. */
  async #ensureWhole(first: string, build: (directory: string) => Promise<void>, signal: AbortSignal): Promise<string> {
    let id = first;
    while (this.assets.has(id) && faultOfKernel(this.assets.path(id))) id = derivedId("kernel", id);
    return this.assets.ensure(id, {}, build, signal);
  }
}
