import { CT } from "./config.js";
import type { Routes } from "./front.js";
import { boot } from "./guests.js";
import { type Guest, type Host, lockFor, mountsOf } from "./host.js";
import { die, now } from "./wire.js";

function snapshotOf(guest: Guest, name: string) {
  return guest.snapshots.find((each) => each.name === name) ?? die(`snapshot '${name}' does not exist`);
}

export function snapshotRoutes(host: Host): Routes {
  return {
    [`GET ${CT}/snapshot`]: ({ vmid }, token) => {
      token.need(`/vms/${vmid}`, "VM.Audit");
      const { snapshots, config } = host.guest(vmid);
      const rows = snapshots.map(({ name, description, snaptime, config }) => ({
        name,
        description,
        snaptime,
        parent: config.parent,
      }));
      return [{ name: "current", description: "You are here!", parent: config.parent }, ...rows.reverse()];
    },
    [`POST ${CT}/snapshot`]: ({ vmid, snapname: name, description }, token) => {
      token.need(`/vms/${vmid}`, "VM.Snapshot");
      if (name === "current" || name === "vzdump") die(`unable to use snapshot name '${name}' (reserved name)`);
      return host.tasks.start("vzsnapshot", vmid, token, async (task) => {
        const guest = host.guest(vmid);
        const mounts = mountsOf(guest.config);
        if (guest.snapshots.some((each) => each.name === name)) die(`snapshot name '${name}' already used`);
        if (!host.canSnapshot(mounts)) die("snapshot feature is not available");
        await task.work(lockFor(guest, "snapshot"));
        const volumes = new Map(mounts.map(({ volume }) => [volume, new Map(host.volumes.get(volume))]));
        const snaptime = Math.max(now(), (guest.snapshots.at(-1)?.snaptime ?? 0) + 1);
        guest.snapshots.push({
          name,
          description: description ? `${description}\n` : "",
          snaptime,
          config: { ...guest.config },
          volumes,
        });
        guest.config.parent = name;
      });
    },
    [`DELETE ${CT}/snapshot/{snapname}`]: ({ vmid, snapname }, token) => {
      token.need(`/vms/${vmid}`, "VM.Snapshot");
      return host.tasks.start("vzdelsnapshot", vmid, token, async (task) => {
        const guest = host.guest(vmid);
        const snapshot = snapshotOf(guest, snapname);
        await task.work(lockFor(guest, "snapshot-delete"));
        guest.snapshots = guest.snapshots.filter((each) => each !== snapshot);
        for (const { config } of [guest, ...guest.snapshots].filter(({ config }) => config.parent === snapname)) {
          if (snapshot.config.parent) config.parent = snapshot.config.parent;
          else delete config.parent;
        }
      });
    },
    [`POST ${CT}/snapshot/{snapname}/rollback`]: ({ vmid, snapname, start }, token) => {
      token.need(`/vms/${vmid}`, "VM.Snapshot", "VM.Snapshot.Rollback");
      return host.tasks.start("vzrollback", vmid, token, async (task) => {
        const guest = host.guest(vmid);
        const snapshot = snapshotOf(guest, snapname);
        const onZfs = mountsOf(snapshot.config).find(
          ({ storage = "" }) => host.storage(storage).config.type === "zfspool",
        );
        if (onZfs && snapshot !== guest.snapshots.at(-1))
          die(`can't rollback, '${snapname}' is not most recent snapshot on '${onZfs.volume}'`);
        const unlock = lockFor(guest, "rollback");
        delete guest.startedAt;
        await task.work(unlock);
        // The description and the unused volumes are not a snapshot's to change. Later volumes join the unused ones.
        const isUnused = ([key]: [string, string]) => key.startsWith("unused");
        const later = mountsOf(guest.config).flatMap(({ storage, volume }) =>
          storage && !snapshot.volumes.has(volume) ? [volume] : [],
        );
        const unused = [
          ...Object.entries(guest.config)
            .filter(isUnused)
            .map(([, volume]) => volume),
          ...later,
        ].filter((volume) => !snapshot.volumes.has(volume));
        guest.config = Object.fromEntries([
          ...Object.entries(snapshot.config).filter((entry) => !isUnused(entry) && entry[0] !== "description"),
          ...Object.entries(guest.config).filter(([key]) => key === "description"),
          ...unused.map((volume, index) => [`unused${index}`, volume]),
          ["parent", snapname],
        ]);
        for (const [volume, files] of snapshot.volumes) host.volumes.set(volume, new Map(files));
        if (start === "1") boot(host, guest);
      });
    },
  };
}
