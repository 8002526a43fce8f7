// What is left when every workload is gone. The run has its own namespaces and cgroup, so all in them is its own doing.
import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { backingFile } from "../src/linux/loop.js";
import { allProcesses } from "../src/linux/processes.js";
import { unless } from "../src/wire/errors.js";
import type { Site } from "./site.js";
import { type Kind, Violation } from "./tally.js";
import { routerOf } from "./victims.js";

export type Inventory = Partial<Record<Kind, string[]>>;

const GONE = ["ENOENT", "ESRCH", "ENOTDIR", "EACCES"];
/** What a home keeps for good, or as a cache. */
const KEPT = [
  /^(state\.db(-wal|-shm)?|agent\.lock|audit\.log|secret\.key|(runtime|previews)\.json)$/,
  /^(state-copy\.db|home\.json|records(\/.*)?)$/,
  /^(assets|backup|doorways|instances|keepers|machines|network|restore-tests|stacks|staging|volumes|workloads|update|guest-api)$/,
  /^assets\/(runtime|kernel|initramfs|tools|root|blank|booted|overlay|layer)-/,
  /^backup\/(cache\b|scratch$|(keys|unfinished)\.json$)/,
  /^machines\/(container|vm)(\/\.runtime(\/\.cache\b.*)?|\/\.kernels\.json)?$/,
  /^network\/router\.(json|lock|log|sock)$/,
];

function lines(...argv: string[]): string[] {
  const [program = "", ...args] = argv;
  return execFileSync(program, args, { encoding: "utf8" }).split("\n").filter(Boolean);
}

function loopFiles(site: Site): string[] {
  const files = readdirSync("/sys/block").flatMap((name) => (name.startsWith("loop") && backingFile(name)) || []);
  return files.filter((file) => file.includes(`${site.disk}/`));
}

function namespacesOf(pid: number): string[] {
  const links = ["ns", "fd"].flatMap((folder) =>
    (unless(GONE, () => readdirSync(`/proc/${pid}/${folder}`)) ?? []).map((name) =>
      unless(GONE, () => readlinkSync(`/proc/${pid}/${folder}/${name}`)),
    ),
  );
  return links.flatMap((link) => (link && /^(mnt|net|user|pid|ipc|uts):\[/.test(link) ? link : []));
}

/** Two loop devices on one image are two machines on one disk. */
export function doubledDisks(site: Site): Violation[] {
  const twice = (): string[] => loopFiles(site).filter((file, index, all) => all.indexOf(file) !== index);
  return twice()
    .filter((file) => twice().includes(file))
    .map((file) => new Violation("doubled", `${file} is on two loop devices`));
}

/** `cgroups` are the run's own. */
export function takeInventory(site: Site, cgroups: string[]): Inventory {
  const processes = allProcesses().filter(({ state }) => state !== "Z");
  const commandOf = (pid: number): string => unless(GONE, () => readFileSync(`/proc/${pid}/cmdline`, "utf8")) ?? "";
  const inHome = unless(["ENOENT"], () => readdirSync(site.home))
    ? lines("find", site.home, "-mindepth", "1", "-printf", "%P\n")
    : [];
  return {
    process: processes.map(({ pid }) => `${pid} ${commandOf(pid).replaceAll("\0", " ").slice(0, 200)}`),
    namespace: [...new Set(processes.flatMap(({ pid }) => namespacesOf(pid)))],
    mount: lines("cat", "/proc/self/mounts"),
    "loop device": loopFiles(site),
    cgroup: lines("find", ...cgroups, "-type", "d"),
    rule: [...lines("nft", "list", "ruleset"), ...lines("ip", "-o", "link"), ...lines("ip", "route")],
    file: [
      ...inHome.filter((path) => !KEPT.some((kept) => kept.test(path))),
      ...readdirSync(join(site.folder, "roots")).map((name) => `the root ${name}`),
      ...["workloads", "instances", "templates", "seeds", "journal"].flatMap((table) =>
        site.rows<object>(table).map((row) => `${table}: ${JSON.stringify(row).slice(0, 200)}`),
      ),
    ],
  };
}

/** What only a running agent could have cleared up, since the next would hide that it had not. `assets` may stay. */
export function takeLiveInventory(site: Site, warm: number, assets: string[]): Inventory {
  const machines = ["container", "vm"].flatMap((driver) =>
    readdirSync(join(site.home, "machines", driver)).filter((name) => !name.startsWith(".")),
  );
  const router = routerOf(site);
  const inRouter = (...argv: string[]): string[] =>
    router ? lines("nsenter", `--net=/proc/${router.pid}/ns/net`, ...argv) : [];
  const beyondPool = (found: string[]): string[] => (found.length > warm ? found : []);
  return {
    file: [...beyondPool(machines), ...readdirSync(join(site.home, "assets")).filter((id) => !assets.includes(id))],
    rule: [
      ...beyondPool(inRouter("ip", "-o", "link").filter((line) => / w-/.test(line))),
      ...beyondPool(inRouter("nft", "list", "ruleset").filter((line) => line.includes("chain allow_"))),
      ...["published", "refusing"].flatMap((set) =>
        inRouter("nft", "list", "set", "ip", "hostler", set).filter((line) => line.includes("elements")),
      ),
    ],
  };
}

export function leaksIn(now: Inventory, before: Inventory = {}): Violation[] {
  return (Object.keys(now) as Kind[]).flatMap((kind) => {
    const left = now[kind]?.filter((item) => !before[kind]?.includes(item)) ?? [];
    return left.length > 0 ? new Violation(kind, `${left.length} left: ${left.slice(0, 8).join("; ")}`) : [];
  });
}
