// Host paths, and where they lead once a restored copy stands for a live folder.
import { readlinkSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, join, relative, resolve } from "node:path";
import type { Sealed } from "../../core/instances/spec.js";
import { unless } from "../../wire/errors.js";

export type Copies = Sealed["copies"];

export interface Place {
  /** With every link followed. */
  path: string;
  /** A `channel` holds no data but leads to the host: a socket, a device, or a folder that is meant for those. */
  is: "data" | "channel" | "missing";
}

const UNREACHABLE = ["ENOENT", "ENOTDIR", "EACCES", "ELOOP", "EINVAL"];
const MOST_LINKS = 40;

export function isWithin(path: string, folder: string): boolean {
  return !/^\.\.(\/|$)/.test(relative(folder, path));
}

export function toCopy(path: string, copies: Copies): string {
  // A copy may lie inside the folder that it stands for.
  if (copies.some(({ copy }) => isWithin(path, copy))) return path;
  const [nearest] = copies.filter(({ live }) => isWithin(path, live)).sort((a, b) => b.live.length - a.live.length);
  return nearest ? join(nearest.copy, relative(nearest.live, path)) : path;
}

/** Like realpath, but it also follows links to what does not exist. */
export function follow(path: string, links = 0): string {
  const real = unless(UNREACHABLE, () => realpathSync.native(path));
  if (real) return real;
  const parent = follow(dirname(path), links);
  const last = join(parent, basename(path));
  const link = links < MOST_LINKS && unless(UNREACHABLE, () => readlinkSync(last));
  return link ? follow(resolve(parent, link), links + 1) : last;
}

/** Compose may name a live folder as it was configured, or by its real path. */
export function underEveryName(copies: Copies): Copies {
  return copies.flatMap(({ live, copy }) => [live, follow(live)].map((name) => ({ live: name, copy: follow(copy) })));
}

export function survey(given: string, engineSocket: string): Place {
  const path = follow(given);
  const stats = unless(UNREACHABLE, () => statSync(path));
  if (stats?.isFile()) return { path, is: "data" };
  // Desktops mount disks beneath /run/media.
  const isSystem = /^\/(dev|proc|sys|run)(\/|$)/.test(path) && !path.startsWith("/run/media/");
  const isChannel = isSystem || (stats && !stats.isDirectory()) || isWithin(engineSocket, path);
  return { path, is: isChannel ? "channel" : stats ? "data" : "missing" };
}
