// What a restore refuses, and what it cannot bring back.
import { HostlerError } from "../../wire/errors.js";
import type { Config } from "./api/config.js";
import { isOn } from "./api/properties.js";
import { belongsTo, volumesOf } from "./api/volumes.js";

/** A restore keeps these, and only root could take them out again. */
const REACHES_HOST = /^(dev\d+|hookscript)$/;

export function requireStartable(archive: string, archived: Config, isTrial: boolean | undefined): void {
  if (isOn(archived.template)) {
    const wayOut = "clone the template, and back the clone up";
    throw new HostlerError(
      "unsupported",
      `${archive} is of a template, and would become one, which cannot run; ${wayOut}`,
    );
  }
  const shared = Object.keys(archived).filter((key) => REACHES_HOST.test(key));
  if (!isTrial || shared.length === 0) return;
  throw new HostlerError(
    "unsupported",
    `it was not tried, as a test's guest would share the live one's ${shared.join(", ")}; restore it to another name, and take that out with "pct set --delete" before a start`,
  );
}

/** Refuses now what would stop the restore when it can no longer be undone. */
export function requireReplaceable(vmid: number, config: Config, archived: Config): void {
  const refuse = (why: string): never => {
    throw new HostlerError("conflict", `guest ${vmid} cannot be replaced: ${why}`);
  };
  if (isOn(config.protection)) refuse("it is protected; lift that in Proxmox, or restore to another name");
  if (config.lock) refuse(`it is locked (${config.lock}); if no task is at work on it, run "pct unlock ${vmid}"`);
  const saved = volumesOf(archived).flatMap(({ isBackedUp, path }) => (isBackedUp ? path : []));
  const clash = volumesOf(config).find(
    ({ storage, isBackedUp, path }) => storage && !isBackedUp && saved.includes(path),
  );
  if (clash) refuse(`the backup would overwrite its bulk volume at ${clash.path}; restore to another name`);
}

/** A sentence for each mount point that the guest `vmid` gets neither from the archive nor from the one it replaces. */
export function gapsOf(vmid: number, archived: Config, old: { vmid: number; config: Config } | undefined): string[] {
  const [saved, live] = [volumesOf(archived), volumesOf(old?.config ?? {})];
  const moved = live.filter(({ properties }) => old && belongsTo(old.vmid, properties.volume));
  const filled = [...saved.filter(({ isBackedUp }) => isBackedUp), ...moved].map(({ path }) => path);
  const gaps = new Map([...saved, ...live].filter(({ path }) => !filled.includes(path)).map((gap) => [gap.path, gap]));
  return [...gaps.values()].map((gap) =>
    gap.storage && !live.includes(gap)
      ? `guest ${vmid} lacks the data at ${gap.path}, which no backup holds`
      : `guest ${vmid} lacks ${gap.properties.volume} at ${gap.path}, which is untouched; as root, mount it again with "pct set"`,
  );
}
