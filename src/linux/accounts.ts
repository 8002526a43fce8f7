import { closeSync, constants, fstatSync, openSync, readFileSync, statSync } from "node:fs";
import { HostlerError, unless } from "../wire/errors.js";
import { MiB } from "../wire/limits.js";
import type { Credentials } from "./credentials.js";

export interface Account extends Credentials {
  name: string;
  home: string;
}

type Table = string[][];

const parsed = new Map<string, { stamp: string; table: Table }>();

function currentTable(path: string): Table {
  const stats = unless(["ENOTDIR", "ELOOP"], () => statSync(path, { throwIfNoEntry: false }));
  const stamp = `${stats?.ino} ${stats?.size} ${stats?.ctimeMs}`;
  if (parsed.get(path)?.stamp !== stamp) parsed.set(path, { stamp, table: readTable(path) });
  return parsed.get(path)?.table ?? [];
}

/** The sandbox can make these files anything, so a pipe or a huge one reads as empty. */
function readTable(path: string): Table {
  const fd = unless(["ENOENT", "ENOTDIR", "ELOOP"], () => openSync(path, constants.O_RDONLY | constants.O_NONBLOCK));
  if (fd === undefined) return [];
  try {
    const stats = fstatSync(fd);
    if (!stats.isFile() || stats.size > 4 * MiB) return [];
    const rows = readFileSync(fd, "utf8").split(/\r?\n/);
    return rows.map((row) => row.split(":")).filter((fields) => /^\d+$/.test(fields[2] ?? ""));
  } finally {
    closeSync(fd);
  }
}

/** The image's users and groups at one moment. They are read by hand, as the image may have no C library of ours. */
export class Accounts {
  constructor(
    private readonly users: Table = currentTable("/etc/passwd"),
    private readonly groups: Table = currentTable("/etc/group"),
  ) {}

  /** Takes `name`, `uid`, or either followed by `:group` or `:gid`. Numbers need no entry. */
  resolve(spec: string): Account {
    const [user = "", group] = spec.split(":");
    const entry = find(this.users, user || "0");
    const uid = idOf(entry, user === "root" || user === "" ? "0" : user, "user", "/etc/passwd");
    const name = entry?.[0] ?? (uid === 0 ? "root" : String(uid));
    const home = entry?.[5] || (uid === 0 ? "/root" : "/");
    if (group) {
      const gid = idOf(find(this.groups, group), group, "group", "/etc/group");
      return { name, home, uid, gid, groups: [gid] };
    }
    const gid = Number(entry?.[3]) || 0;
    const memberships = this.groups.filter((fields) => fields[3]?.split(",").includes(name));
    return { name, home, uid, gid, groups: [gid, ...memberships.map((fields) => Number(fields[2]))] };
  }

  userName(uid: number): string {
    return find(this.users, String(uid))?.[0] ?? String(uid);
  }

  groupName(gid: number): string {
    return find(this.groups, String(gid))?.[0] ?? String(gid);
  }
}

function find(table: Table, nameOrId: string): string[] | undefined {
  return table.find((fields) => fields[0] === nameOrId) ?? table.find((fields) => fields[2] === nameOrId);
}

function idOf(entry: string[] | undefined, given: string, noun: string, file: string): number {
  const id = entry?.[2] ?? given;
  // The kernel reads the highest id as "leave unchanged", which would mean root.
  if (/^\d+$/.test(id) && Number(id) < 0xffff_ffff) return Number(id);
  const message = `${noun} "${given}" is not in the sandbox's ${file}; add it there, or give a numeric id`;
  throw new HostlerError("invalid_request", message);
}
