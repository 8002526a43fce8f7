// The `base` image: copies of the host's everyday programs, and of nothing that tells of the host or its users.
import { constants, existsSync, readdirSync, realpathSync, statSync } from "node:fs";
import { copyFile, link, rm, symlink } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { makeFolders } from "../linux/folders.js";
import { externalModules, nodeLibraries } from "../linux/node-install.js";
import { runTool, sharedLibraries } from "../linux/tool.js";
import { TREE_TIMEOUT_MS } from "../linux/user-namespace.js";
import { HostlerError } from "../wire/errors.js";
import { fileStamp } from "./runtime.js";

/** Not PATH, which leads into people's homes. */
const PROGRAM_FOLDERS = ["/usr/bin", "/bin"];
/** busybox stands in for those that the host lacks. */
const PROGRAMS =
  `bash sh [ b2sum base32 base64 basename cat chgrp chmod chown cksum comm cp csplit cut date dd df dirname du
  echo env expand expr false fmt fold groups head id install join ln ls md5sum mkdir mkfifo mktemp mv nice nl nohup nproc
  numfmt od paste printenv printf pwd readlink realpath rm rmdir seq sha1sum sha256sum sha512sum shuf sleep sort split
  stat stty sum sync tac tail tee test timeout touch tr true truncate tsort tty uname unexpand uniq unlink wc whoami yes
  awk cmp diff find grep gzip patch sed tar xargs xz unzip zip curl getent flock setpriv setsid
  free kill pgrep pkill ps clear infocmp tput git`.split(/\s+/);
const TERMINALS = "ansi dumb linux screen screen-256color tmux tmux-256color vt100 xterm xterm-256color".split(" ");
const DATA = [
  ...["/usr/lib/git-core", "/usr/libexec/git-core", "/usr/share/git-core/templates"],
  ...["/usr/lib/locale/C.utf8", "/usr/lib/locale/C.UTF-8"],
];
/** What a machine's owner adds to Python or npm, and what only their developers need. */
const LEFT_OUT =
  /^((site|dist)-packages|(site|user)customize\..*|\.?npmrc|test|config-.*|EXTERNALLY-MANAGED|docs|man)$/;
/** The C library loads these by name, before version 2.34. */
const RESOLVERS = ["libnss_files.so.2", "libnss_dns.so.2", "libresolv.so.2"];

const NODE = "/usr/local/bin/node";
const NPM = "/usr/local/lib/node_modules/npm";
/** Debian keeps npm and its dependencies in this folder, where Node looks only when it runs from that path. */
const DEBIAN_MODULES = "/usr/share/nodejs";
const DEBIAN_NODE = "/usr/bin/node";

/** What to take from the host. Each is a path in the image and its source. */
export interface BasePlan {
  files: [target: string, source: string][];
  trees: [target: string, source: string][];
  links: [path: string, text: string][];
  node: { target: string; source: string };
  /** Changes when any of it does, or a library. */
  stamps: string[];
}

/** The real path of the first that everybody on the host may read. */
function firstPublic(candidates: string[]): string | undefined {
  const found = candidates.find((path) => existsSync(path) && statSync(path).mode & constants.S_IROTH);
  return found && realpathSync(found);
}

function findProgram(name: string): string | undefined {
  return firstPublic(PROGRAM_FOLDERS.map((folder) => join(folder, name)));
}

export function planBase(node: string): BasePlan {
  const [files, trees, links]: [BasePlan["files"], BasePlan["trees"], BasePlan["links"]] = [[], [], []];
  const take = (list: BasePlan["files"], target: string, source: string | undefined): boolean =>
    source !== undefined && list.push([target, source]) > 0;
  for (const name of PROGRAMS) take(files, `usr/bin/${name}`, findProgram(name));
  for (const path of DATA) take(trees, path, firstPublic([path]));
  for (const name of TERMINALS) {
    const folders = ["/lib/terminfo", "/usr/share/terminfo"];
    take(
      files,
      `usr/share/terminfo/${name[0]}/${name}`,
      firstPublic(folders.map((folder) => `${folder}/${name[0]}/${name}`)),
    );
  }

  const realNode = realpathSync(node);
  const isDebians = realNode === DEBIAN_NODE && take(trees, DEBIAN_MODULES, firstPublic([DEBIAN_MODULES]));
  if (isDebians) links.push([NODE, DEBIAN_NODE]);
  if (isDebians && existsSync(`${DEBIAN_MODULES}/npm`)) links.push(...npmLinks(`${DEBIAN_MODULES}/npm`));
  else if (take(trees, NPM, firstPublic([join(realNode, "../../lib/node_modules/npm")]))) links.push(...npmLinks(NPM));

  const python = findProgram("python3");
  const version = basename(python ?? "");
  const library = [`/usr/lib64/${version}`, `/usr/lib/${version}`].find((path) => existsSync(`${path}/os.py`));
  if (python && library) {
    files.push([`usr/bin/${version}`, python]);
    trees.push([library, realpathSync(library)]);
    for (const name of ["python3", "python"]) links.push([`usr/bin/${name}`, version]);
  }
  const sources = [realNode, ...[...files, ...trees].map(([, source]) => source)];
  return {
    files,
    trees,
    links,
    node: { target: isDebians ? DEBIAN_NODE : NODE, source: realNode },
    stamps: [...sources, "/etc/ld.so.cache"].filter((path) => existsSync(path)).map(fileStamp),
  };
}

function npmLinks(folder: string): BasePlan["links"] {
  return ["npm", "npx"].map((name) => [`usr/local/bin/${name}`, `${folder}/bin/${name}-cli.js`]);
}

export function requireBase({ files }: BasePlan): void {
  const missing = ["bash", "setpriv"].filter((name) => !files.some(([target]) => target === `usr/bin/${name}`));
  if (missing.length === 0) return;
  const advice = 'install it, or give another image the name "base"';
  throw new HostlerError("missing_dependency", `the base image needs the host's ${missing.join(" and ")}; ${advice}`);
}

/** Every distribution's paths lead into /usr through these. */
export async function mergeUsr(root: string): Promise<void> {
  for (const name of ["bin", "sbin", "lib", "lib64"]) {
    await makeFolders(join(root, "usr", name));
    await symlink(`usr/${name}`, join(root, name));
  }
}

export async function fillBase(root: string, { files, trees, links, node }: BasePlan): Promise<void> {
  // One program may answer to a hundred names.
  const copies = new Map<string, string>();
  const clear = async (path: string): Promise<string> => {
    await makeFolders(dirname(join(root, path)));
    await rm(join(root, path), { force: true });
    return join(root, path);
  };
  const place = async (path: string, source: string): Promise<void> => {
    const [target, copy] = [await clear(path), copies.get(source)];
    await (copy ? link(copy, target) : copyFile(source, target, constants.COPYFILE_FICLONE));
    if (!copy) copies.set(source, target);
  };
  const copyFiles = async (): Promise<void> => {
    for (const [path, source] of files) await place(path, source);
    await place(node.target, node.source);
    for (const [path, text] of links) await symlink(text, await clear(path));
  };
  const copyTree = async ([path, source]: [string, string]): Promise<void> => {
    const entries = readdirSync(source).filter((name) => !LEFT_OUT.test(name));
    await makeFolders(join(root, path));
    // Python's compiled files are good only for sources of the same age.
    const copy = [
      "cp",
      "-RP",
      "--preserve=timestamps,links",
      "--reflink=auto",
      "-t",
      join(root, path),
      "--",
      ...entries,
    ];
    if (entries.length > 0) await runTool(copy, { purpose: `copy ${source}`, cwd: source, timeoutMs: TREE_TIMEOUT_MS });
  };

  const binaries = [...files.map(([, source]) => source), ...trees.flatMap(([, source]) => binariesIn(source))];
  const steps = [sharedLibraries([...new Set(binaries)]), copyFiles(), ...trees.map(copyTree)] as const;
  // The folder goes if any step fails, so none may still be writing to it.
  await Promise.allSettled(steps);
  const [{ loader, libraries }] = await Promise.all(steps);
  const libc = libraries.find((path) => basename(path).startsWith("libc.so")) ?? "/";
  const resolvers = RESOLVERS.map((name) => join(dirname(libc), name)).filter((path) => existsSync(path));
  for (const path of new Set([...(loader ? [loader] : []), ...libraries, ...resolvers])) await place(path, path);
  for (const { source, target } of await nodeLibraries(node.source, node.target))
    if (!existsSync(join(root, target))) await place(target, source);
  // A link in a copied tree may lead out of the image, so nothing is written through one.
  const isInTree = (path: string): boolean => trees.some(([tree]) => path.startsWith(`${tree}/`));
  for (const { path } of await externalModules(node.source)) if (!isInTree(path)) await place(path, path);
}

/** git's helpers, and Python's native modules. */
function binariesIn(tree: string): string[] {
  const folder = basename(tree) === "git-core" ? tree : join(tree, "lib-dynload");
  const entries = existsSync(folder) ? readdirSync(folder, { withFileTypes: true }) : [];
  return entries.filter((entry) => entry.isFile()).map(({ name }) => join(folder, name));
}
