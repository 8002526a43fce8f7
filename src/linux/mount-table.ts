// What is mounted, and whether it is well. All of it comes from the kernel's memory, so no dead disk or server stalls it.
import { existsSync, readFileSync, realpathSync, statSync } from "node:fs";
import { basename } from "node:path";
import { unless } from "../wire/errors.js";

export interface Mount {
  id: number;
  /** `major:minor`. The major is 0 where there is no single disk. */
  device: string;
  point: string;
  type: string;
  source: string;
  /** The mount's own, and those of its filesystem. */
  options: string[];
}

export type MountFault = "has lost its disk" | "has shut down after an error" | "is read-only";

/** The tables of mounts write a space, among others, in octal. */
export function unescaped(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)));
}

export function parseMountInfo(text: string): Mount[] {
  return text.split("\n").flatMap((row) => {
    const [id, , device = "", , point = "", own = "", ...rest] = row.split(" ");
    if (!rest.includes("-")) return [];
    const [type = "", source = "", shared = ""] = rest.slice(rest.indexOf("-") + 1);
    const options = `${own},${shared}`.split(",");
    return [{ id: Number(id), device, point: unescaped(point), type, source: unescaped(source), options }];
  });
}

/** The mount points that an fstab names, but for the root. */
export function parseFstab(text: string): string[] {
  return text.split("\n").flatMap((row) => {
    const [source = "", field = ""] = row.trim().split(/[ \t]+/);
    const point = unescaped(field).replace(/\/+$/, "");
    return !source.startsWith("#") && point.startsWith("/") ? [point] : [];
  });
}

function mountInfo(): string {
  return readFileSync("/proc/self/mountinfo", "utf8");
}

export function allMounts(): Mount[] {
  return parseMountInfo(mountInfo());
}

/** The topmost mount at a path that has no links in it. */
export function mountAt(point: string): Mount | undefined {
  return allMounts().findLast((mount) => mount.point === point);
}

/** The mount that an open file is on, unless that has been detached. */
export function mountOf(fd: number): Mount | undefined {
  const id = /^mnt_id:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${fd}`, "latin1"))?.[1];
  return parseMountInfo(new RegExp(`^${id} .*`, "m").exec(mountInfo())?.[0] ?? "")[0];
}

/** An unplugged disk leaves sysfs, and a drive without its medium has no size. */
function hasMedium(entry: string): boolean {
  if (!existsSync("/sys/dev/block")) return true;
  return Number(unless(["ENOENT", "ENODEV"], () => readFileSync(`${entry}/size`, "latin1"))) > 0;
}

export function isDiskPresent(node: string): boolean {
  if (!statSync(node, { throwIfNoEntry: false })?.isBlockDevice()) return false;
  return hasMedium(`/sys/class/block/${basename(realpathSync(node))}`);
}

export function faultOf({ device, options }: Mount): MountFault | undefined {
  if (!device.startsWith("0:") && !hasMedium(`/sys/dev/block/${device}`)) return "has lost its disk";
  if (options.includes("shutdown")) return "has shut down after an error";
  return options.includes("ro") || options.includes("emergency_ro") ? "is read-only" : undefined;
}

/** One line for each disk and partition that has a medium. */
export function listDisks(): string[] {
  return (unless(["ENOENT"], () => readFileSync("/proc/partitions", "latin1")) ?? "").split("\n");
}
