// The images that need no download.
import { existsSync, lstatSync, readdirSync, readlinkSync, realpathSync } from "node:fs";
import { chmod, copyFile, symlink, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Image } from "../core/image.js";
import { makeFolders } from "../linux/folders.js";
import { nodeLibraries } from "../linux/node-install.js";
import { locate, runTool, sharedLibraries } from "../linux/tool.js";
import { TREE_TIMEOUT_MS, type UserNamespace } from "../linux/user-namespace.js";
import { type Assets, derivedId } from "../storage/assets.js";
import { DEFAULT_PATH } from "../wire/guest-boot.js";
import { type BasePlan, fillBase, mergeUsr, planBase, requireBase } from "./base.js";
import { BECOME, baseSettings, CERTIFICATE_LINKS } from "./base-settings.js";
import { fileStamp } from "./runtime.js";

/** The one built-in image that gives way to a stored one of its name. */
export const BASE = "base";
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
const OWNERS_NODE = "/opt/node/bin/node";
const TOP_LEVEL_PROGRAM_FOLDERS = ["/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32"];

function settings(shell: string, userId = USER_ID): Record<string, string> {
  return {
    "etc/passwd": [
      `root:x:0:0:root:/root:${shell}`,
      `user:x:${userId}:${userId}:user:/home/user:${shell}`,
      "nobody:x:65534:65534:nobody:/:/bin/false\n",
    ].join("\n"),
    "etc/group": `root:x:0:\ntty:x:5:\nuser:x:${userId}:\nnogroup:x:65534:\n`,
    "etc/nsswitch.conf": "passwd: files\ngroup: files\nhosts: files dns\n",
  };
}

export class BuiltInImages {
  /** Remembered for as long as the agent runs, which keeps a warm create clear of the disk. */
  readonly #made = new Map<string, Image>();
  #basePlan: { plan: BasePlan; files: Record<string, string>; id: string } | undefined;

  constructor(
    private readonly assets: Assets,
    private readonly ids: UserNamespace,
    /** The Node that the base image gets. */
    private readonly node: string,
  ) {}

  static readonly names: readonly string[] = ["minimal", "host", BASE];

  get inUse(): string[] {
    const made = [...this.#made.values()].flatMap(({ layers }) => layers);
    // It takes seconds to make, so one from an earlier agent is kept too.
    const wasMade = readdirSync(this.assets.directory).some((id) => id.startsWith(`${BASE}-`));
    return wasMade && !this.#made.has(BASE) ? [...made, this.#planBase().id] : made;
  }

  async get(name: string): Promise<Image> {
    const image =
      this.#made.get(name) ?? (await (name === "host" ? this.#host() : name === BASE ? this.#base() : this.#minimal()));
    this.#made.set(name, image);
    return image;
  }

  async #minimal(): Promise<Image> {
    const busybox = locate("busybox", "the minimal image");
    const layer = await this.#layer(["minimal", fileStamp(busybox)], "/bin/sh", async (root) => {
      await placeBusybox(busybox, root);
      await makeFolders(join(root, "usr/local/bin"));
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
    const isShown = (path: string): boolean => shared.concat(present).some((folder) => path.startsWith(`${folder}/`));
    const libraries = (await nodeLibraries(node, OWNERS_NODE)).filter(({ target }) => !isShown(target));
    hostMounts.push({ source: node, target: OWNERS_NODE });
    hostMounts.push(...libraries.map(({ source, target }) => ({ source: realpathSync(source), target })));
    const env = { PATH: `${dirname(OWNERS_NODE)}:${DEFAULT_PATH}` };
    return { name: "host", layers: [layer], hostMounts, config: { env } };
  }

  #planBase(): { plan: BasePlan; files: Record<string, string>; id: string } {
    if (this.#basePlan) return this.#basePlan;
    const plan = planBase(locate(this.node, "the base image"));
    plan.links.push(...CERTIFICATE_LINKS);
    // Where a sandbox has no ids but root's, `user` is another name for root.
    const files = { ...settings("/bin/bash", this.ids.hasUsers ? USER_ID : 0), ...baseSettings() };
    this.#basePlan = { plan, files, id: derivedId(BASE, plan, DIRECTORIES, files, this.ids.maps) };
    return this.#basePlan;
  }

  async #base(): Promise<Image> {
    const busybox = locate("busybox", "the base image");
    // The host's programs may have been upgraded since the collector asked.
    this.#basePlan = undefined;
    const { plan, files, id } = this.#planBase();
    requireBase(plan);
    const fill = async (root: string): Promise<void> => {
      await mergeUsr(root);
      await placeBusybox(busybox, root);
      await fillBase(root, plan);
      await place(join(root, "usr/bin/setpriv"), join(root, BECOME));
    };
    const empower = async (root: string): Promise<void> => {
      await this.ids.give(join(root, "home/user/.profile"), USER_ID);
      if (!this.ids.hasUsers) return;
      // Its group keeps it from the host's own users too.
      const owner = this.ids.privileged ? this.ids.outside(USER_ID).gid : USER_ID;
      const script = ["sh", "-ec", 'chgrp "$1" "$2"; chmod 4750 "$2"', "sh", `${owner}`, join(root, BECOME)];
      await this.ids.runAsOwner(script, { purpose: "give the base image its sudo" });
    };
    return {
      name: BASE,
      layers: [await this.#make(id, files, fill, empower)],
      hostMounts: [],
      config: { user: "user" },
    };
  }

  #layer(inputs: unknown[], shell: string, fill: (root: string) => Promise<void>): Promise<string> {
    const files = settings(shell);
    return this.#make(derivedId("layer", inputs, DIRECTORIES, files, this.ids.maps), files, fill);
  }

  /** `finish` runs once the files have their owners. */
  #make(
    id: string,
    files: Record<string, string>,
    fill: (root: string) => Promise<void>,
    finish?: (root: string) => Promise<void>,
  ): Promise<string> {
    return this.assets.ensure(id, {}, async (directory) => {
      const root = join(directory, "root");
      for (const path of DIRECTORIES) await makeFolders(join(root, path));
      for (const path of ["tmp", "var/tmp"]) await chmod(join(root, path), 0o1777);
      await chmod(join(root, "root"), 0o700);
      await symlink("../run", join(root, "var/run"));
      await fill(root);
      for (const [path, content] of Object.entries(files)) {
        await makeFolders(dirname(join(root, path)));
        await writeFile(join(root, path), content, { flag: "wx", mode: content.startsWith("#!") ? 0o755 : 0o644 });
      }
      const { uid, gid } = this.ids.outside(0);
      await runTool(["chown", "-hR", `${uid}:${gid}`, root], {
        purpose: "hand an image to its root user",
        timeoutMs: TREE_TIMEOUT_MS,
      });
      await this.ids.give(join(root, "home/user"), USER_ID);
      await finish?.(root);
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
  await makeFolders(dirname(target));
  await copyFile(source, target);
}
