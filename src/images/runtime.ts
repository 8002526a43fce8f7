import { createHash } from "node:crypto";
import { constants, createReadStream, statSync } from "node:fs";
import { chmod, copyFile, open, rm } from "node:fs/promises";
import { createRequire } from "node:module";
import { basename, dirname, join } from "node:path";
import { RecordFile } from "../linux/durable.js";
import { makeFolders } from "../linux/folders.js";
import { type ExternalModule, externalModules } from "../linux/node-install.js";
import { locate, runTool, sharedLibraries } from "../linux/tool.js";
import { type Assets, derivedId } from "../storage/assets.js";
import type { GuestBoot } from "../wire/guest-boot.js";

const LOADER = "lib/ld.so";

/** An emulator must translate each piece of V8 that a restored guest enters, and its compilers are the largest. */
const VM_NODE_OPTIONS = [
  "--no-opt",
  "--no-sparkplug",
  "--no-flush-bytecode",
  "--no-lazy-feedback-allocation",
  "--no-memory-reducer",
];

export interface Runtime {
  id: string;
  /** Whether Node needs the loader and libraries beside it. */
  dynamic: boolean;
}

/** The command that starts the guest agent from a runtime at `root`, whatever C library the image has or lacks. */
export function guestCommand({ dynamic }: Runtime, root: string, boot: GuestBoot | "--check"): string[] {
  const loader = dynamic ? [`${root}/${LOADER}`, "--library-path", `${root}/lib`] : [];
  const argument = typeof boot === "string" ? boot : JSON.stringify(boot);
  return [
    ...loader,
    `${root}/node`,
    "--v8-pool-size=1",
    ...(typeof boot === "object" && boot.machine === "vm" ? VM_NODE_OPTIONS : []),
    `${root}/guest.cjs`,
    argument,
  ];
}

/** The image's OpenSSL settings are not for our Node, and each thread counts against the process limit. */
export const GUEST_ENVIRONMENT = ["OPENSSL_CONF=/dev/null", "UV_THREADPOOL_SIZE=2", "UV_USE_IO_URING=0"];

export interface RuntimeSources {
  node: string;
  guestBundle: string;
  /** Where to remember the last hash, so that a start need not read 100 MB. */
  memoPath: string;
}

/** The guest agent with all that it needs to run anywhere, stored by content. */
export class Runtimes {
  #current: Promise<Runtime> | undefined;
  #currentId: string | undefined;

  constructor(
    private readonly assets: Assets,
    private readonly sources: RuntimeSources,
  ) {}

  /** For the collector: the runtime that new workloads get. */
  get inUse(): string[] {
    const id = this.#currentId ?? this.#memo.read()?.id;
    return id ? [id] : [];
  }

  current(): Promise<Runtime> {
    this.#current ??= this.#prepare().catch((error: unknown) => {
      this.#current = undefined;
      throw error;
    });
    return this.#current;
  }

  get #memo(): RecordFile<{ stamp: string; id: string }> {
    return new RecordFile(this.sources.memoPath, 1);
  }

  async #prepare(): Promise<Runtime> {
    const node = locate(this.sources.node, "run the guest agent");
    const addon = koffiAddon();
    const { loader, libraries } = await sharedLibraries([node, addon]);
    const files = Object.entries({
      node,
      "guest.cjs": join(dirname(this.sources.guestBundle), "guest-launcher.cjs"),
      "main.cjs": this.sources.guestBundle,
      "koffi.node": addon,
      ...(loader && { [LOADER]: loader }),
      ...Object.fromEntries(libraries.map((path) => [`lib/${basename(path)}`, path])),
    });
    const stamp = derivedId(
      "stamp",
      files,
      files.map(([, path]) => fileStamp(path)),
    );
    const memo = this.#memo.read();
    const id = memo?.stamp === stamp ? memo.id : derivedId("runtime", await Promise.all(files.map(digest)));
    this.#currentId = id;
    await this.assets.ensure(id, {}, async (directory) => {
      await makeFolders(join(directory, "root/lib"));
      const external = await externalModules(node);
      for (const [name, source] of files) {
        const copy = join(directory, "root", name);
        await copyFile(source, copy, constants.COPYFILE_FICLONE);
        await chmod(copy, 0o755);
        for (const module of external) if (module.binary === source) await emptyModule(copy, module);
      }
      await cacheCode({ id, dynamic: loader !== undefined }, join(directory, "root"));
    });
    if (memo?.stamp !== stamp) this.#memo.write({ stamp, id });
    return { id, dynamic: loader !== undefined };
  }
}

/**
 * Has our copy of Node read /dev/null in place of a module that is a file of the host, since no image has that file. The
 * guest agent uses none of them: they serve fetch, the REPL, globs and ES modules. Slashes keep the path at its length.
 */
async function emptyModule(copy: string, { path, offset }: ExternalModule): Promise<void> {
  const file = await open(copy, "r+");
  await file.write("/dev/null".padStart(path.length, "/"), offset).finally(() => file.close());
}

/** It takes a sixth off the start of each guest. A runtime that cannot run is for `doctor` to explain. */
async function cacheCode(runtime: Runtime, root: string): Promise<void> {
  const options = {
    purpose: "compile the guest agent",
    cleanEnvironment: true,
    env: { OPENSSL_CONF: "/dev/null", HOSTLER_WRITE_CODE_CACHE: "1" },
  };
  await runTool(guestCommand(runtime, root, "--check"), options).catch(() =>
    rm(join(root, "main.cache"), { force: true }),
  );
}

/** Changes whenever the file does. */
export function fileStamp(path: string): string {
  const { ino, size, ctimeMs } = statSync(path);
  return `${ino}/${size}/${ctimeMs}`;
}

async function digest([name, path]: [string, string]): Promise<string> {
  const hash = createHash("sha256").update(name);
  for await (const chunk of createReadStream(path, { highWaterMark: 1 << 20 })) hash.update(chunk);
  return hash.digest("hex");
}

function koffiAddon(): string {
  const fromKoffi = createRequire(createRequire(import.meta.url).resolve("koffi"));
  const prebuilt = dirname(fromKoffi.resolve(`@koromix/koffi-linux-${process.arch}`));
  return join(prebuilt, `linux_${process.arch}`, "koffi.node");
}
