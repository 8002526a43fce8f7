// Kernels from apt. Their packages are unpacked and never installed, which needs no root and leaves the host's boot alone.
import { existsSync, mkdtempSync, readdirSync, realpathSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import type { Progress } from "../../core/image.js";
import { findProgram } from "../../linux/packages.js";
import { runTool } from "../../linux/tool.js";
import { HostlerError, hasCode } from "../../wire/errors.js";
import { missingModules, NAME_YOUR_OWN } from "./kernel-files.js";

/** Debian's and Ubuntu's. Each depends on the package of the newest kernel for VMs. */
const META_PACKAGES = ["linux-image-cloud-amd64", "linux-image-virtual"];
const DOWNLOAD_MS = 1_800_000;
const UNPACK_MS = 600_000;
const LONGEST_SCRATCH_BYTES = 250;

export interface KernelPackage {
  name: string;
  version: string;
}

export async function findKernelPackage(signal: AbortSignal): Promise<KernelPackage | undefined> {
  if (!findProgram("apt-cache")) return undefined;
  for (const meta of META_PACKAGES) {
    const name = (await dependenciesOf(meta, signal))?.find((each) => /^linux-image-\d/.test(each));
    if (name) return { name, version: name.slice("linux-image-".length) };
  }
  return undefined;
}

/** Unpacks a kernel in the empty folder `scratch`, and returns where its files are. */
export async function unpackKernel(
  { name, version }: KernelPackage,
  scratch: string,
  progress: Progress,
  signal: AbortSignal,
): Promise<{ image: string; modules: string }> {
  const root = join(scratch, "root");
  const unpack = (names: string[]): Promise<void> => {
    progress(`downloading ${names.join(", ")}`);
    return withDownloadFolder(scratch, (folder) => unpackPackages(names, folder, root, signal));
  };

  // Ubuntu has the modules in a package of their own. Newer Debian has the image in a third, and their lists in a fourth.
  const parts = ["base", "binary", "modules"].map((part) => `linux-${part}-${version}`);
  const dependencies = (await dependenciesOf(name, signal)) ?? [];
  await unpack([name, ...parts.filter((part) => dependencies.includes(part))]);

  const modules = ["usr/lib", "lib"].map((lib) => join(root, lib, "modules", version)).find(existsSync);
  const image = modules && [join(root, `boot/vmlinuz-${version}`), join(modules, "vmlinuz")].find(existsSync);
  if (!modules || !image) {
    const lacking = modules ? "kernel image" : "modules";
    throw new HostlerError("unsupported", `found no ${lacking} in ${name} or its dependencies; ${NAME_YOUR_OWN}`);
  }
  // Some of Ubuntu's kernels have erofs only in this large package.
  const extra = `linux-modules-extra-${version}`;
  if (missingModules(modules).length > 0 && (await dependenciesOf(extra, signal))) await unpack([extra]);
  return { image, modules };
}

async function unpackPackages(names: string[], cwd: string, root: string, signal: AbortSignal): Promise<void> {
  const purpose = `download ${names[0]} (if it is not found, run "apt-get update")`;
  await runTool(["apt-get", "download", ...names], { purpose, cwd, timeoutMs: DOWNLOAD_MS, signal });
  for (const file of readdirSync(cwd)) {
    const options = { purpose: `unpack ${file}`, cwd, timeoutMs: UNPACK_MS, signal };
    await runTool(["dpkg-deb", "--extract", file, root], options);
  }
}

/** apt downloads into its working folder, but into "/" if the path of that is 300 bytes or longer. */
async function withDownloadFolder(scratch: string, work: (folder: string) => Promise<void>): Promise<void> {
  const isShort = Buffer.byteLength(realpathSync(scratch)) <= LONGEST_SCRATCH_BYTES;
  const folder = mkdtempSync(join(isShort ? scratch : "/tmp", "hostler-kernel-"));
  await work(folder).finally(() => rm(folder, { recursive: true, force: true }));
}

/** Undefined if apt knows no such package. */
async function dependenciesOf(name: string, signal: AbortSignal): Promise<string[] | undefined> {
  // Without Pattern-Only, apt takes a name that it does not know for a regular expression.
  const argv = ["apt-cache", "-o", "APT::Cmd::Pattern-Only=true", "depends", name];
  const listing = await runTool(argv, { purpose: "look up a kernel", signal }).catch((error: unknown) => {
    if (!hasCode(error, "internal_error")) throw error;
    return "";
  });
  if (!listing.startsWith(`${name}\n`)) return undefined;
  return [...listing.matchAll(/Depends: (\S+)/g)].map(([, dependency = ""]) => dependency);
}
