// A kernel as an asset holds it: the image, its version, and the modules that a microVM needs, unpacked and in order.
import { closeSync, existsSync, fstatSync, mkdirSync, openSync, readdirSync, readFileSync, readSync } from "node:fs";
import { chmod, copyFile, rename, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { decompress } from "../../images/compression.js";
import { HostlerError, hasCode, unless } from "../../wire/errors.js";
import { FILES } from "./hardware.js";

const NEEDED_MODULES = ["virtio_mmio", "virtio_blk", "virtio_console", "erofs", "overlay", "ext4"];
/** Kept if the kernel has them. ext4 and erofs ask for a crc32c by name rather than depend on one. */
const WELCOME_MODULES = ["crc32c_generic", "virtio_net", "loop"];
const BUILT_IN_LIST = "modules.builtin";
const MODULE_FILE = /\.ko(\.\w+)?$/;
/** Links from a folder of modules to the kernel's headers and source, which are large and may loop. */
const NOT_MODULES = ["build", "source"];
const HEADER_BYTES = 65_536;

export const NAME_YOUR_OWN = "set [vm] kernel to a bzImage, and [vm] modules to its modules if it has any";

/** `modules` is a folder as in /lib/modules. */
export async function copyKernel(
  image: string,
  modules: string | undefined,
  directory: string,
  signal: AbortSignal,
): Promise<void> {
  const imageFault = faultOfImage(image);
  if (imageFault) throw new HostlerError("invalid_request", `"${image}" ${imageFault}; ${NAME_YOUR_OWN}`);
  await writeFile(join(directory, "version"), versionOf(image));
  await copyFile(image, join(directory, FILES.kernel));
  await chmod(join(directory, FILES.kernel), 0o644);
  mkdirSync(join(directory, "modules"));
  if (!modules) return;
  await copyModules(modules, directory, signal);
  const fault = faultOfKernel(directory);
  if (fault) {
    throw new HostlerError("invalid_request", `kernel ${versionOf(image)} cannot run a VM: ${fault}; ${NAME_YOUR_OWN}`);
  }
}

/** What is wrong with a folder that `copyKernel` filled. It reads only headers, so it is quick enough for every start. */
export function faultOfKernel(directory: string): string | undefined {
  const modules = join(directory, "modules");
  const lost = [FILES.kernel, "version", "modules"].find((name) => !existsSync(join(directory, name)));
  if (lost) return `its "${lost}" is gone`;
  const imageFault = faultOfImage(join(directory, FILES.kernel));
  if (imageFault) return `its image ${imageFault}`;
  const damaged = [...findModules(modules)].find(([, path]) => !isWholeModule(path));
  if (damaged) return `its module ${damaged[0]} is damaged or cut short`;
  const missing = missingModules(modules);
  return missing.length > 0 ? `it lacks ${missing.join(", ")}` : undefined;
}

/** Those that are needed, and are neither files nor built in. Without a list of the built-in ones, only a boot can tell. */
export function missingModules(modules: string): string[] {
  const builtIn = unless(["ENOENT"], () => readFileSync(join(modules, BUILT_IN_LIST), "latin1"));
  if (builtIn === undefined) return [];
  const present = new Set([...findModules(modules).keys(), ...builtIn.split("\n").map(moduleName)]);
  return NEEDED_MODULES.filter((name) => !present.has(name));
}

/** Modules are numbered so that each comes after those that it depends on. */
async function copyModules(modules: string, directory: string, signal: AbortSignal): Promise<void> {
  const paths = findModules(modules);
  const seen = new Set<string>();
  let count = 0;
  const add = async (name: string): Promise<void> => {
    const source = paths.get(name);
    if (!source || seen.has(name)) return;
    seen.add(name);
    const plain = join(directory, `${name}.ko`);
    await decompress(source, plain, signal).catch((cause: unknown) => {
      if (!hasCode(cause, "invalid_request")) throw cause;
      throw new HostlerError("invalid_request", `the kernel module "${source}": ${cause.message}`, { cause });
    });
    const depends = /\0depends=([\w,-]*)\0/.exec(readFileSync(plain, "latin1"))?.[1] ?? "";
    for (const needed of depends.split(",")) await add(moduleName(needed));
    await rename(plain, join(directory, "modules", `${String(++count).padStart(2, "0")}-${name}.ko`));
  };
  for (const name of [...WELCOME_MODULES, ...NEEDED_MODULES]) await add(name);
  const builtIn = join(modules, BUILT_IN_LIST);
  if (existsSync(builtIn)) await writeFile(join(directory, "modules", BUILT_IN_LIST), readFileSync(builtIn));
}

/** Their paths, by name. */
function findModules(folder: string): Map<string, string> {
  const files = readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (NOT_MODULES.includes(entry.name)) return [];
    if (entry.isFile() || MODULE_FILE.test(path)) return [path];
    const inside = unless(["ENOTDIR", "ENOENT"], () => readdirSync(path, { recursive: true, encoding: "utf8" }));
    return (inside ?? []).map((name) => join(path, name));
  });
  return new Map(files.filter((path) => MODULE_FILE.test(path)).map((path) => [moduleName(path), path]));
}

function moduleName(path: string): string {
  return basename(path).replace(/^\d+-/, "").replace(MODULE_FILE, "").replaceAll("-", "_");
}

/** By the x86 boot protocol, the header gives the sizes of a bzImage's two parts, in sectors and in units of 16 bytes. */
function faultOfImage(path: string): string | undefined {
  const { header, size } = readHeader(path, 1024);
  if (header.toString("latin1", 0x202, 0x206) !== "HdrS") return "is not a Linux kernel for x86";
  const expected = 512 * (header.readUInt8(0x1f1) + 1) + 16 * (header.readUInt32LE(0x1f4) - 1);
  return size < expected ? "is cut short" : undefined;
}

/** The header also points at the version's text. */
function versionOf(path: string): string {
  const { header } = readHeader(path, HEADER_BYTES);
  const at = 0x200 + header.readUInt16LE(0x20e);
  return /^[\w.+~-]+/.exec(header.toString("latin1", at, at + 128))?.[0] ?? "unknown";
}

/** The table of sections comes at the end of a module's ELF file. */
function isWholeModule(path: string): boolean {
  const { header, size } = readHeader(path, 64);
  const end = Number(header.readBigUInt64LE(0x28)) + header.readUInt16LE(0x3a) * header.readUInt16LE(0x3c);
  return header.toString("latin1", 0, 4) === "\x7fELF" && end <= size;
}

/** A shorter file is padded with zeros. */
function readHeader(path: string, bytes: number): { header: Buffer; size: number } {
  const fd = openSync(path, "r");
  try {
    const header = Buffer.alloc(bytes);
    const stats = fstatSync(fd);
    if (stats.isFile()) readSync(fd, header, 0, bytes, 0);
    return { header, size: stats.size };
  } finally {
    closeSync(fd);
  }
}
