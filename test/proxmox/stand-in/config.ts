// A guest's configuration, and resizing.
import type { Token } from "./access.js";
import type { Routes } from "./front.js";
import { digestOf, type Guest, type Host, newMac, takeLock } from "./host.js";
import { die, type Params, readProperties, readSize, writeProperties, writeSize } from "./wire.js";

export const CT = "/nodes/{node}/lxc/{vmid}";

const NUMBERS = /^(cores|memory|swap|onboot|protection|unprivileged|template)$/;
const NOT_LIVE = /^(features|hostname|nameserver|searchdomain|ostype|arch)$/;

export function needBridge(token: Token, net: string) {
  const { bridge } = readProperties(net);
  if (bridge) token.need(`/sdn/zones/localnetwork/${bridge}`, "SDN.Use");
}

/** `paths` are where the privilege may be held: on the guest, or on the pool that it is to join. */
export function needToSet(token: Token, paths: string[], key: string, value: string | null, isUnprivileged: boolean) {
  const rootOnly = (what: string) => die(`Permission check failed (${what} is only allowed for root@pam)`, 403);
  const isVolume = /^(rootfs|(mp|unused)\d+)$/.test(key);
  if (/^(dev\d+|hookscript)$/.test(key)) rootOnly(key);
  if (key === "features" && !(isUnprivileged && /^(nesting=[01])?$/.test(value ?? "")))
    rootOnly("changing feature flags (except nesting)");
  const kind = isVolume
    ? "Disk"
    : /^(cores|cpu)/.test(key)
      ? "CPU"
      : /^(memory|swap)$/.test(key)
        ? "Memory"
        : /^(net\d+|hostname|nameserver|searchdomain)$/.test(key)
          ? "Network"
          : "Options";
  if (!paths.some((path) => token.has(path, `VM.Config.${kind}`))) token.need(paths[0], `VM.Config.${kind}`);
  if (value && /^net\d+$/.test(key)) needBridge(token, value);
  if (!value || !isVolume) return;
  const { volume } = readProperties(value);
  if (volume.startsWith("/")) rootOnly("mount point type bind");
  token.need(`/storage/${volume.split(":")[0]}`, "Datastore.AllocateSpace");
}

function apply(host: Host, { vmid, config }: Guest, key: string, value: string | null) {
  const old = /^mp\d+$/.test(key) && config[key] && readProperties(config[key]).volume;
  if (value === null && key.startsWith("unused")) host.volumes.delete(config[key]);
  if (value === null) delete config[key];
  else if (/^net\d+$/.test(key))
    config[key] = writeProperties({ hwaddr: newMac(), type: "veth", ...readProperties(value) });
  else config[key] = /^(rootfs|mp\d+)$/.test(key) ? host.allocate(vmid, value) : value;
  if (!old || old.startsWith("/") || old === readProperties(config[key] ?? "").volume) return;
  let index = 0;
  while (`unused${index}` in config) index++;
  config[`unused${index}`] = old;
}

export function applyPending(host: Host, guest: Guest) {
  for (const [key, value] of Object.entries(guest.pending)) apply(host, guest, key, value);
  guest.pending = {};
}

export function configRoutes(host: Host): Routes {
  const toChange = (vmid: string, digest: string | undefined) => {
    const guest = host.guest(vmid);
    takeLock(guest);
    if (digest && digest !== digestOf(guest))
      die("detected modified configuration - file changed by other user? Try again.");
    return guest;
  };
  return {
    [`GET ${CT}/config`]: ({ vmid, current }, token) => {
      token.need(`/vms/${vmid}`, "VM.Audit");
      const guest = host.guest(vmid);
      const entries = Object.entries({ ...guest.config, ...(current === "1" ? {} : guest.pending) }).filter(
        ([, value]) => value !== null,
      );
      const raw = entries.filter(([key]) => key.startsWith("lxc."));
      const shown = entries
        .filter(([key]) => !key.startsWith("lxc."))
        .map(([key, value]) => [
          key,
          NUMBERS.test(key) ? Number(value) : key === "description" ? `${value?.trimEnd()}\n` : value,
        ]);
      return { ...Object.fromEntries(shown), lxc: raw.length > 0 ? raw : undefined, digest: digestOf(guest) };
    },
    [`PUT ${CT}/config`]: ({ node: _, vmid, digest, delete: deleted, ...values }, token) => {
      const changes = [...Object.entries(values), ...(deleted?.split(",") ?? []).map((key) => [key, null] as const)];
      if (changes.length === 0) die("no options specified");
      const isUnprivileged = host.guests.get(Number(vmid))?.config.unprivileged === "1";
      for (const [key, value] of changes) needToSet(token, [`/vms/${vmid}`], key, value, isUnprivileged);
      const guest = toChange(vmid, digest);
      for (const [key, value] of changes) {
        const isMounted = /^(rootfs|mp\d+)$/.test(key) && key in guest.config;
        if (isMounted && guest.config.protection === "1")
          die(`can't change CT ${vmid} drive '${key}' - protection mode enabled`);
        if (guest.startedAt && (isMounted || NOT_LIVE.test(key))) guest.pending[key] = value;
        else apply(host, guest, key, value);
      }
    },
    [`POST ${CT}/move_volume`]: ({ vmid, volume: key, "target-vmid": to, "target-volume": toKey }, token) => {
      for (const id of [vmid, to]) token.need(`/vms/${id}`, "VM.Config.Disk");
      const [source, target] = [toChange(vmid, undefined), toChange(to, undefined)];
      if (key === "rootfs" || toKey === "rootfs") die("Cannot move to/from 'rootfs'");
      if (key.startsWith("unused") && !toKey.startsWith("unused")) die("an unused volume must stay unused");
      if (toKey in target.config) die(`Target volume key '${toKey}' is already in use for container '${to}'`);
      const { volume, ...properties } = readProperties(source.config[key] ?? die(`volume '${key}' does not exist`));
      if (source.snapshots.some(({ volumes }) => volumes.has(volume))) die("Cannot move volume used by a snapshot");
      if (source.startedAt && !key.startsWith("unused")) die("Cannot move in-use volume of a running CT");
      token.need(`/storage/${volume.split(":")[0]}`, "Datastore.AllocateSpace");
      return host.tasks.start("move_volume", `${vmid}-${key}>${to}-${toKey}`, token, async (task) => {
        await task.work();
        const renamed = readProperties(host.allocate(target.vmid, `${volume.split(":")[0]}:1`)).volume;
        host.volumes.set(renamed, host.volumes.get(volume) ?? new Map());
        host.volumes.delete(volume);
        delete source.config[key];
        target.config[toKey] = writeProperties({ volume: renamed, ...properties });
      });
    },
    [`PUT ${CT}/resize`]: ({ vmid, disk, size, digest }: Params, token) => {
      token.need(`/vms/${vmid}`, "VM.Config.Disk");
      const guest = toChange(vmid, digest);
      const properties = readProperties(guest.config[disk] ?? die(`disk '${disk}' does not exist`));
      token.need(`/storage/${properties.volume.split(":")[0]}`, "Datastore.AllocateSpace");
      const old = readSize(properties.size);
      const wanted = readSize(size) + (size.startsWith("+") ? old : 0);
      if (wanted <= old) die(wanted < old ? "unable to shrink disk size" : "disk is already at specified size");
      return host.tasks.start("resize", vmid, token, async (task) => {
        await task.work();
        guest.config[disk] = writeProperties({ ...properties, size: writeSize(wanted) });
      });
    },
  };
}
