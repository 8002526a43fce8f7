// `[proxmox]`, and an `[[instance]]` with `driver = "proxmox"`, as they are written.
import { posix } from "node:path";
import type * as z from "zod";
import type { InstanceSpec } from "../core/instances/spec.js";
import { requireBackup } from "../drivers/proxmox/api/backups.js";
import { checkedBridge, checkedStorageId } from "../wire/proxmox-names.js";
import { type Complain, duration, parsed, table, text } from "./config-fields.js";
import { instanceSpec } from "./instance-spec.js";
import type { InstanceTable } from "./instance-table.js";

const ARCHIVE_FORM = 'must be an archive, such as "local:backup/vzdump-lxc-900-2026_01_31-12_00_00.tar.zst"';
const archive = parsed((volid) => requireBackup(volid) && volid, ARCHIVE_FORM);

/** What the values mean is checked when Proxmox is first needed, so that a mistake here stops no other workload. */
export function proxmoxTable(path: z.ZodType<string>) {
  return table({
    url: text.default("https://127.0.0.1:8006"),
    ...{ token: text.optional(), token_file: path.optional(), fingerprint: text.optional(), ca_file: path.optional() },
    node: text.optional(),
    storage: parsed(checkedStorageId, "must be a Proxmox storage's id").optional(),
    bridge: parsed(checkedBridge, "must be a bridge's name").optional(),
    golden: archive.optional(),
    poll: duration(10, 1).optional(),
  })
    .refine(({ token, token_file }) => !token !== !token_file, "needs either token or token_file")
    .refine(({ fingerprint, ca_file }) => !fingerprint !== !ca_file, "needs either fingerprint or ca_file");
}

const KEYS = [
  ...["id", "label", "state", "driver", "vmid", "image", "golden", "memory", "cpus", "disk", "volumes"],
  ...["stop", "restart", "restart_delay", "restart_limit", "schedule", "backup"],
];
const NO_WAY_IN = "Proxmox gives Hostler no console, commands or files in a guest";
const OWN_ADDRESS = "a guest has its own address on a bridge, where Hostler sees no visitors";
const REASONS: Record<string, string> = {
  ...Object.fromEntries(["ports", "network", "sleep_after", "rcon", "query_port"].map((key) => [key, OWN_ADDRESS])),
  ...Object.fromEntries(
    ["bootstrap", "guest_api"].map((key) => [key, "the API cannot hand a guest a file or a secret"]),
  ),
};

/** The keys that it has mean what they do for a container. */
export function proxmoxSpec(written: InstanceTable, folder: string, complain: Complain): InstanceSpec {
  const { id, label, state, vmid, image = "", golden, memory, cpus, disk, volumes = [] } = written;
  const { restart, restart_delay, restart_limit, schedule, backup, stop } = written;
  const refuse = (key: string, why: string): void => complain(key, `is not for the proxmox driver: ${why}`);
  for (const [key, value] of Object.entries(written))
    if (value !== "" && !KEYS.includes(key)) refuse(key, REASONS[key] ?? NO_WAY_IN);
  if (stop?.rcon || stop?.console || stop?.signal)
    complain("stop", "can have only a timeout, as Proxmox shuts a guest down");
  if (schedule.some((entry) => !entry.restart)) complain("schedule", `can only restart: ${NO_WAY_IN}`);
  if (backup.some(({ hooks }) => hooks)) complain("backup", `can have no hooks, so use stop = true: ${NO_WAY_IN}`);
  if (backup.some(({ exclude }) => exclude.length > 0)) refuse("backup.exclude", "put such data on a bulk volume");
  if ([vmid, image, golden].filter(Boolean).length > 1)
    complain(vmid ? "vmid" : "image", "is one of vmid, image and golden; keep one");
  if (image && !archive.safeParse(image).success) complain("image", ARCHIVE_FORM);
  if (cpus && !Number.isInteger(cpus)) complain("cpus", "must be a whole number of cores");
  if (memory && memory < 16) complain("memory", 'must be at least "16m"');
  for (const volume of volumes) {
    const problem = problemWith(volume);
    if (problem) complain("volumes", problem);
  }

  const tidy = volumes.map((volume) => ({ ...volume, target: volume.target && posix.resolve(volume.target) }));
  const common = { id, label, state, golden, restart, restart_delay, restart_limit, game: "", volumes: tidy };
  const asContainer = {
    ...common,
    image: "guest",
    schedule: [],
    backup: [],
    stop: { timeout: stop?.timeout ?? 60_000 },
  };
  const restarts = schedule.filter((entry) => entry.restart);
  const spec = instanceSpec({ ...asContainer, schedule: restarts }, folder, complain);
  const limits = { cpus, memoryMb: memory, diskMb: disk };
  const launch = {
    driver: "proxmox" as const,
    vmid,
    image,
    limits,
    volumes: spec.holdings,
    user: "",
    env: {},
    ports: [],
  };
  return { ...spec, backups: backup, launch };
}

function problemWith(volume: NonNullable<InstanceTable["volumes"]>[number]): string | undefined {
  const { source, target = "", read_only, size, backup = "none" } = volume;
  if (source.includes("/"))
    return "names a folder of the host, which only root can mount in a Proxmox guest; use a name";
  if (!size) return 'needs a size for each: { source = "NAME", target = "/path", size = "8g" }';
  if (read_only) return "cannot be read-only in a Proxmox guest, where nothing else could fill it";
  if (/[,=\p{Cc}]|\s$/u.test(target) || posix.resolve("/", target) === "/")
    return "has a target that Proxmox cannot mount on";
  if (backup !== "none")
    return 'gives a bulk volume a backup of its own, but vzdump saves only whole guests; make it hot, or write backup = "none"';
  return undefined;
}
