// Ids, and restoring. The order of the steps matters, as it decides what a failure leaves behind.
import type { Token } from "./access.js";
import { needBackup, openBackup } from "./backups.js";
import { needBridge, needToSet } from "./config.js";
import type { Routes } from "./front.js";
import { boot } from "./guests.js";
import { type Backup, type Guest, type Host, mountsOf, newMac, takeLock } from "./host.js";
import type { Task } from "./tasks.js";
import { badParams, die, type Params, Refusal, readProperties, readSize, writeProperties } from "./wire.js";

/** What the archive's volumes become when the request names none. */
function archivedVolumes({ config }: Backup, target: string): Params {
  return Object.fromEntries(
    mountsOf(config).map(({ key, storage, properties: { size, ...properties } }) => {
      if (!storage) die(`restoring '${key}' to bind mount is only possible for root`);
      return [key, writeProperties({ ...properties, volume: `${target}:${readSize(size) / 2 ** 30}` })];
    }),
  );
}

function mergedConfig(archived: Params, sent: Params, isUnique: boolean, task: Task): Params {
  const config = { ...sent };
  for (const [key, value] of Object.entries(archived)) {
    if (key.startsWith("lxc.")) task.warn(`skipping custom lxc options, restore manually as root: ${key}`);
    else if (isUnique && /^net\d+$/.test(key))
      config[key] = writeProperties({ ...readProperties(value), hwaddr: newMac() });
    else if (!/^(rootfs|mp\d+)$/.test(key)) config[key] ??= value;
  }
  if (archived.unprivileged === "1" && config.unprivileged === "0") delete config.features;
  return config;
}

function restore(host: Host, params: Params, token: Token) {
  const { node: _, vmid, ostemplate, restore, storage = "local", unique, force, pool, start, ...sent } = params;
  if (restore !== "1") die("the stand-in makes guests only by restoring", 501);
  const old = host.guests.get(Number(vmid));
  if (old && !(force === "1" && old.node === host.node)) die(`CT ${vmid} already exists on node '${old.node}'`);
  if (old?.startedAt) die("can't overwrite running container");
  if (old?.config.protection === "1") die(`unable to restore CT ${vmid} - protection mode enabled`);
  const paths = [`/vms/${vmid}`, ...(pool ? [`/pool/${pool}`] : [])];
  if (!paths.some((path) => token.has(path, "VM.Allocate")) && !(old && token.has(paths[0], "VM.Backup")))
    die("Permission check failed", 403);
  for (const [key, value] of Object.entries(sent)) needToSet(token, paths, key, value, sent.unprivileged === "1");
  needBackup(host, token, ostemplate);
  if (!sent.rootfs) {
    if (mountsOf(sent).length > 0) die("mount points configured, but 'rootfs' not set - aborting");
    token.need(`/storage/${storage}`, "Datastore.AllocateSpace");
    host.activeStorage(storage, "rootdir");
  }
  if (old) takeLock(old);
  const guest: Guest = old ?? { vmid: Number(vmid), node: host.node, config: {}, pending: {}, snapshots: [] };
  guest.config.lock = "create";
  host.guests.set(guest.vmid, guest);

  return host.tasks.start("vzrestore", vmid, token, async (task) => {
    const volumes: Params = {};
    let isOldIntact = Boolean(old);
    try {
      const backup = openBackup(host, ostemplate);
      for (const [key, value] of Object.entries(backup.config))
        if (/^net\d+$/.test(key)) needBridge(token, sent[key] ?? value);
      if ((sent.unprivileged ?? backup.config.unprivileged) !== "1" && (!old || old.config.unprivileged === "1"))
        token.need("/", "Sys.Modify");
      const wanted = sent.rootfs ? sent : archivedVolumes(backup, storage);
      isOldIntact = false;
      for (const { key } of mountsOf(wanted)) volumes[key] = host.allocate(guest.vmid, wanted[key]);
      host.freeVolumes(guest.config);
      Object.assign(guest, { config: { lock: "create" }, pending: {}, snapshots: [] });
      await task.work();
      if (backup.damaged) die("command 'tar xpf -' failed: exit code 2");
      for (const [path, content] of backup.files) {
        const [files, inner] = host.locate(volumes, path);
        files.set(inner, content);
      }
      guest.config = mergedConfig(backup.config, { ...sent, ...volumes }, unique === "1", task);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      host.freeVolumes(volumes);
      if (isOldIntact) delete guest.config.lock;
      else host.guests.delete(guest.vmid);
      die(`unable to restore CT ${vmid} - ${error.message}`);
    }
    guest.pool = pool ?? guest.pool;
    if (start === "1") boot(host, guest);
  });
}

export function restoreRoutes(host: Host): Routes {
  return {
    "GET /cluster/nextid": ({ vmid }) => {
      if (vmid && host.guests.has(Number(vmid))) badParams({ vmid: `VM ${vmid} already exists` });
      let free = Number(vmid ?? 100);
      while (host.guests.has(free)) free++;
      return String(free);
    },
    "POST /nodes/{node}/lxc": (params, token) => restore(host, params, token),
  };
}
