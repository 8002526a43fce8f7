import { once } from "node:events";
import { closeSync, openSync, readFileSync, writeFileSync } from "node:fs";
import { lchown, rm } from "node:fs/promises";
import { userInfo } from "node:os";
import { within } from "../wire/deadline.js";
import { HostlerError, messageOf, unless } from "../wire/errors.js";
import { namespaceAdvice } from "./apparmor.js";
import { ioctlValue } from "./libc.js";
import { findProgram } from "./packages.js";
import { runTool, startTool, type ToolOptions, tailOf } from "./tool.js";

const ID_COUNT = 65_536;
/** Above the ranges that distributions and systemd hand out, and below 2^31. Stored images depend on it. */
const PRIVILEGED_BASE = 2_000_000_000;
const NS_GET_PARENT = 0xb702;
/** For a tool that goes through a whole tree of files, perhaps on a slow disk. */
export const TREE_TIMEOUT_MS = 3_600_000;

export interface IdRange {
  inside: number;
  outside: number;
  count: number;
}

export interface IdMaps {
  uid: IdRange[];
  gid: IdRange[];
}

export function isPrivileged(): boolean {
  return process.getuid?.() === 0;
}

/** The start of the ids that /etc/subuid or /etc/subgid grants us, if it grants enough. */
function subordinateStart(file: string): number | undefined {
  const names = [`${process.getuid?.()}`, unless(["ERR_SYSTEM_ERROR"], () => userInfo().username)];
  const grants = (unless(["ENOENT"], () => readFileSync(file, "utf8")) ?? "").split("\n").map((row) => row.split(":"));
  const grant = grants.find(([name, , count]) => names.includes(name) && Number(count) >= ID_COUNT - 1);
  return grant && Number(grant[1]);
}

/** Root inside is nobody in particular outside when we are root, and is we ourselves otherwise. */
function idMaps(): IdMaps {
  if (isPrivileged()) {
    const all = [{ inside: 0, outside: PRIVILEGED_BASE, count: ID_COUNT }];
    return { uid: all, gid: all };
  }
  const starts = [subordinateStart("/etc/subuid"), subordinateStart("/etc/subgid")];
  const granted = findProgram("newuidmap") && starts.every(Boolean);
  const map = (own = 0, start = 0): IdRange[] => [
    { inside: 0, outside: own, count: 1 },
    ...(granted ? [{ inside: 1, outside: start, count: ID_COUNT - 1 }] : []),
  ];
  return { uid: map(process.getuid?.(), starts[0]), gid: map(process.getgid?.(), starts[1]) };
}

/**
 * The ids of sandboxes, as a place to run tools in. Files of images and sandboxes carry those ids on the host's disk,
 * so a tool that is root here sees their true owners, and has no power over anything else.
 */
export class UserNamespace {
  readonly privileged = isPrivileged();
  readonly maps = idMaps();
  #opening: Promise<number> | undefined;

  /** Whether a sandbox has any user but root. */
  get hasUsers(): boolean {
    return this.privileged || this.maps.uid.length > 1;
  }

  /** The host's uid and gid for an id inside. */
  outside(id: number): { uid: number; gid: number } {
    const translate = (ranges: IdRange[]): number => {
      const range = ranges.findLast(({ inside }) => inside <= id);
      return range ? range.outside + Math.min(id - range.inside, range.count - 1) : id;
    };
    return { uid: translate(this.maps.uid), gid: translate(this.maps.gid) };
  }

  /** A descriptor of the namespace, which is made on first use. */
  descriptor(): Promise<number> {
    this.#opening ??= openNew("user", ["unshare", "--user"], (pid) => this.#writeMaps(pid)).catch((error: unknown) => {
      this.#opening = undefined;
      throw error;
    });
    return this.#opening;
  }

  /** Carries on with the namespace that an earlier agent made, and that `pid` is in. */
  inherit(pid: number): void {
    this.#opening ??= Promise.resolve(openSync(`/proc/${pid}/ns/user`, "r"));
  }

  /** The same, by a process in a namespace beneath it. */
  inheritAbove(pid: number): void {
    if (this.#opening) return;
    const below = openSync(`/proc/${pid}/ns/user`, "r");
    try {
      this.#opening = Promise.resolve(ioctlValue(below, NS_GET_PARENT, 0));
    } finally {
      closeSync(below);
    }
  }

  /** A new network namespace that only this one's root can configure, or only the host's if that is who we are. */
  async createNetwork(): Promise<number> {
    const unshare = ["unshare", "--net"];
    return openNew("net", this.privileged ? unshare : await this.command(unshare), async () => {});
  }

  /** `argv`, wrapped to run as root in here. It keeps its working directory even if it could not reach that itself. */
  async command(argv: readonly string[]): Promise<string[]> {
    const enter = ["nsenter", `--user=/proc/${process.pid}/fd/${await this.descriptor()}`];
    return [...enter, ...(this.privileged ? [] : ["--preserve-credentials"]), "--", ...argv];
  }

  /** Runs a tool that must read or change any sandbox's files: as ourselves if we are root, else in here. */
  async runAsOwner(argv: readonly string[], options: ToolOptions): Promise<string> {
    return runTool(this.privileged ? argv : await this.command(argv), { timeoutMs: TREE_TIMEOUT_MS, ...options });
  }

  /** Makes `path` belong to an id inside. Where root is the only one, that is root. */
  async give(path: string, id = 0): Promise<void> {
    const { uid, gid } = this.outside(id);
    if (this.privileged) await lchown(path, uid, gid);
    else if (id !== 0 && this.hasUsers) {
      await this.runAsOwner(["chown", "-h", `${id}:${id}`, "--", path], { purpose: "change a file's owner" });
    }
  }

  /** Removes a tree whatever its owners, modes and depth. */
  async remove(path: string): Promise<void> {
    await rm(path, { recursive: true, force: true }).catch(() =>
      this.runAsOwner(["rm", "-rf", "--one-file-system", "--", path], { purpose: `remove ${path}` }),
    );
  }

  async close(): Promise<void> {
    await this.#opening?.then(closeSync, () => {});
    this.#opening = undefined;
  }

  async #writeMaps(pid: number): Promise<void> {
    if (!this.hasUsers) writeIdFile(pid, "setgroups", "deny");
    for (const kind of ["uid", "gid"] as const) {
      const rows = this.maps[kind].map(({ inside, outside, count }) => [inside, outside, count].map(String));
      if (this.hasUsers && !this.privileged) {
        await runTool([`new${kind}map`, `${pid}`, ...rows.flat()], { purpose: `map subordinate ${kind}s` });
      } else writeIdFile(pid, `${kind}_map`, rows.map((row) => row.join(" ")).join("\n"));
    }
  }
}

/** A descriptor of the namespace that `unshare` makes. A shell holds it until then, which gives `prepare` a pid. */
async function openNew(
  kind: "user" | "net",
  unshare: string[],
  prepare: (pid: number) => Promise<void>,
): Promise<number> {
  const holder = startTool([...unshare, "sh", "-c", "echo; read _"], "pipe", { purpose: "make a namespace" });
  const stderr = tailOf(holder.stderr);
  try {
    const entered = Promise.race([once(holder.stdout ?? holder, "data").then(() => true), once(holder, "close")]);
    if ((await within({ ms: 10_000, waitingFor: "a namespace" }, entered)) !== true) throw refused(stderr());
    await prepare(holder.pid ?? 0);
    return openSync(`/proc/${holder.pid}/ns/${kind}`, "r");
  } finally {
    holder.kill("SIGKILL");
  }
}

function writeIdFile(pid: number, name: string, text: string): void {
  try {
    writeFileSync(`/proc/${pid}/${name}`, text);
  } catch (error) {
    throw refused(`writing ${name}: ${messageOf(error)}`);
  }
}

function refused(said: string): HostlerError {
  return new HostlerError("unsupported", `this user may not make namespaces (${said.trim()}); ${namespaceAdvice()}`);
}
