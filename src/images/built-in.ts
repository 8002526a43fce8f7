// The two images that need no download.
import { existsSync, lstatSync, readlinkSync, realpathSync } from "node:fs";
import { chmod, copyFile, mkdir, symlink, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Image } from "../core/image.js";
import { locate, runTool, sharedLibraries } from "../linux/tool.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import { type Assets, derivedId } from "../storage/assets.js";
import { DEFAULT_PATH } from "../wire/guest-boot.js";
import { fileStamp } from "./runtime.js";

const USER_ID = 1000;
const DIRECTORIES = "dev etc home/user mnt opt proc root run srv sys tmp var/cache var/lib var/log var/tmp".split(" ");
/** What programs under /usr cannot do without. None of it is about this machine or its users. */
const SHARED_SETTINGS = [
  "/etc/alternatives",
  "/etc/ld.so.cache",
  "/etc/ssl/certs",
  "/etc/ssl/openssl.cnf",
  "/etc/pki/ca-trust/extracted",
  "/etc/pki/tls/certs",
  "/etc/ca-certificates/extracted",
  "/etc/crypto-policies",
  "/etc/fonts",
  "/etc/mime.types",
  "/etc/os-release",
  "/etc/protocols",
  "/etc/services",
  "/etc/terminfo",
];
const TOP_LEVEL_PROGRAM_FOLDERS = ["/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32"];

function settings(shell: string): Record<string, string> {
  return {
    "etc/passwd": [
      `root:x:0:0:root:/root:${shell}`,
      `user:x:${USER_ID}:${USER_ID}:user:/home/user:${shell}`,
      "nobody:x:65534:65534:nobody:/:/bin/false\n",
    ].join("\n"),
    "etc/group": `root:x:0:\ntty:x:5:\nuser:x:${USER_ID}:\nnogroup:x:65534:\n`,
    "etc/nsswitch.conf": "passwd: files\ngroup: files\nhosts: files dns\n",
  };
}

export class BuiltInImages {
  /** Remembered for as long as the agent runs, which keeps a warm create clear of the disk. */
  readonly #made = new Map<string, Image>();

  constructor(
    private readonly assets: Assets,
    private readonly ids: UserNamespace,
  ) {}

  static readonly names: readonly string[] = ["minimal", "host"];

  get inUse(): string[] {
    return [...this.#made.values()].flatMap(({ layers }) => layers);
  }

  async get(name: string): Promise<Image> {
    const image = this.#made.get(name) ?? (await (name === "host" ? this.#host() : this.#minimal()));
    this.#made.set(name, image);
    return image;
  }

  async #minimal(): Promise<Image> {
    const busybox = locate("busybox", "the minimal image");
    const layer = await this.#layer(["minimal", fileStamp(busybox)], "/bin/sh", async (root) => {
      await placeBusybox(busybox, root);
      await mkdir(join(root, "usr/local/bin"), { recursive: true });
      await symlink("../bin", join(root, "usr/bin"));
      await symlink("bin", join(root, "sbin"));
    });
    return { name: "minimal", layers: [layer], hostMounts: [], config: {} };
  }

  async #host(): Promise<Image> {
    const present = TOP_LEVEL_PROGRAM_FOLDERS.filter((path) => existsSync(path));
    const links = present.filter((path) => lstatSync(path).isSymbolicLink()).map((path) => [path, readlinkSync(path)]);
    const shell = existsSync("/bin/bash") ? "/bin/bash" : "/bin/sh";
    const layer = await this.#layer(["host", links], shell, async (root) => {
      for (const [path = "", target = ""] of links) await symlink(target, join(root, path));
    });
    const shared = ["/usr", ...present.filter((path) => lstatSync(path).isDirectory()), ...SHARED_SETTINGS];
    const hostMounts = shared.filter((path) => existsSync(path)).map((path) => ({ source: path, target: path }));
    const node = realpathSync(process.execPath);
    if (/^\/usr\/(local\/)?bin\/[^/]+$/.test(node)) return { name: "host", layers: [layer], hostMounts, config: {} };
    // A Node from a version manager is outside /usr, yet it is the one that its owner expects to find.
    hostMounts.push({ source: node, target: "/opt/node/bin/node" });
    return { name: "host", layers: [layer], hostMounts, config: { env: { PATH: `/opt/node/bin:${DEFAULT_PATH}` } } };
  }

  #layer(inputs: unknown[], shell: string, fill: (root: string) => Promise<void>): Promise<string> {
    const files = settings(shell);
    const id = derivedId("layer", inputs, DIRECTORIES, files, this.ids.maps);
    return this.assets.ensure(id, {}, async (directory) => {
      const root = join(directory, "root");
      for (const path of DIRECTORIES) await mkdir(join(root, path), { recursive: true });
      for (const [path, content] of Object.entries(files)) await writeFile(join(root, path), content);
      for (const path of ["tmp", "var/tmp"]) await chmod(join(root, path), 0o1777);
      await chmod(join(root, "root"), 0o700);
      await symlink("../run", join(root, "var/run"));
      await fill(root);
      const { uid, gid } = this.ids.outside(0);
      await runTool(["chown", "-hR", `${uid}:${gid}`, root], { purpose: "hand an image to its root user" });
      await this.ids.give(join(root, "home/user"), USER_ID);
    });
  }
}

/** Puts busybox and a link for each of its commands in `root`'s /bin, with its libraries if it is not static. */
export async function placeBusybox(busybox: string, root: string): Promise<void> {
  const { loader, libraries } = await sharedLibraries([busybox]);
  for (const library of loader ? [loader, ...libraries] : []) await place(library, join(root, library));
  await place(busybox, join(root, "bin/busybox"));
  const applets = await runTool([busybox, "--list"], { purpose: "list busybox's commands" });
  for (const applet of applets.split("\n")) {
    if (applet && applet !== "busybox") await symlink("busybox", join(root, "bin", applet));
  }
}

async function place(source: string, target: string): Promise<void> {
  await mkdir(dirname(target), { recursive: true });
  await copyFile(source, target);
}
