// vzdump, and the backups on a storage.
import { createHash } from "node:crypto";
import type { Token } from "./access.js";
import type { Routes } from "./front.js";
import { type Backup, type Guest, type Host, lockFor, type Mount, mountsOf } from "./host.js";
import { badParams, die, now, type Params, Refusal, readProperties } from "./wire.js";

const ST = "/nodes/{node}/storage/{storage}";

function isBackedUp({ key, storage, properties }: Mount) {
  return Boolean(storage) && (key === "rootfs" || properties.backup === "1");
}

/** PBS goes by the key itself, also where the entry shows no fingerprint. */
function keyOf(host: Host, storage: string) {
  const { key } = host.storage(storage);
  return key && createHash("sha256").update(JSON.parse(key).data).digest("hex");
}

/** Stores a backup at once, as for a golden image. Names go by the second, so each is later than the last. */
export function makeBackup(host: Host, { vmid, config }: Guest, storage: string, rest: Partial<Backup> = {}): Backup {
  const entry = host.storage(storage).config;
  const shelf = host.backupsOn(storage);
  const ctime = rest.ctime ?? Math.max(now(), ...shelf.map((each) => each.ctime + 1));
  const time = new Date(ctime * 1000).toISOString().slice(0, 19);
  const name =
    entry.type === "pbs"
      ? `ct/${vmid}/${time}Z`
      : `vzdump-lxc-${vmid}-${time.replace(/[-:]/g, "_").replace("T", "-")}.tar.zst`;
  const files = mountsOf(config)
    .filter(isBackedUp)
    .flatMap(({ volume, mp }) =>
      [...(host.volumes.get(volume) ?? [])].map(([path, content]) => [mp + path, content] as const),
    );
  const kept = Object.entries(config).filter(([key]) => !/^(lock|parent|unused\d+)$/.test(key));
  const backup = {
    volid: `${storage}:backup/${name}`,
    vmid,
    ctime,
    config: Object.fromEntries(kept),
    files: new Map(files),
    encrypted: keyOf(host, storage),
    ...rest,
  };
  shelf.push(backup);
  return backup;
}

function mayReach(token: Token, storage: string, vmid: string | number) {
  const path = `/storage/${storage}`;
  return (
    token.has(path, "Datastore.Allocate") ||
    (token.has(path, "Datastore.AllocateSpace") && token.has(`/vms/${vmid}`, "VM.Backup"))
  );
}

export function needBackup(host: Host, token: Token, volid: string) {
  const [, storage, vmid] =
    /^([^:]+):backup\/(?:vzdump-lxc-|ct\/)(\d+)/.exec(volid) ?? die(`unable to parse volume ID '${volid}'`);
  if (!mayReach(token, storage, vmid)) {
    token.need(`/storage/${storage}`, "Datastore.AllocateSpace");
    token.need(`/vms/${vmid}`, "VM.Backup");
  }
  host.activeStorage(storage);
}

/** For reading what is inside. */
export function openBackup(host: Host, volid: string): Backup {
  const backup = host.backup(volid);
  const key = keyOf(host, volid.split(":")[0]);
  if (backup.encrypted && backup.encrypted !== key)
    die(`${key ? "wrong" : "missing"} key - manifest was created with key ${backup.encrypted}`);
  return backup;
}

function expandNotes(template: string, { vmid, node, config }: Guest) {
  const values: Params = {
    cluster: "standalone node",
    guestname: config.hostname,
    node,
    vmid: String(vmid),
    "\\n": "\n",
    "\\\\": "\\",
  };
  const unknown = (what: string) => badParams({ "notes-template": `found unknown: ${what}` });
  return template.replace(/\\.|\{\{([^\s{}]+)\}\}|\n/g, (whole, name) => values[name ?? whole] ?? unknown(whole));
}

export function backupRoutes(host: Host): Routes {
  const remove = (backup: Backup) => {
    const shelf = host.backupsOn(backup.volid.split(":")[0]);
    shelf.splice(shelf.indexOf(backup), 1);
  };
  const volidOf = ({ storage, volume }: Params) => (volume.startsWith("backup/") ? `${storage}:${volume}` : volume);
  return {
    "POST /nodes/{node}/vzdump": (params, token) => {
      const { vmid, storage = "local", mode = "snapshot" } = params;
      for (const key of ["dumpdir", "tmpdir", "script"])
        if (key in params) badParams({ [key]: "Only root may set this option." });
      if (["bwlimit", "ionice", "performance"].some((key) => key in params)) token.need("/", "Sys.Modify");
      if (params["prune-backups"]) token.need(`/storage/${storage}`, "Datastore.Allocate");
      const guest = host.guests.get(Number(vmid));
      if (guest && guest.node !== host.node) return "OK";
      token.need(`/vms/${vmid}`, "VM.Backup");
      token.need(`/storage/${storage}`, "Datastore.AllocateSpace");
      const notes = guest && params["notes-template"] && expandNotes(params["notes-template"], guest);
      const running = host.tasks.ofType("vzdump").filter(({ exit }) => !exit);
      return host.tasks.start("vzdump", vmid, token, async (task) => {
        if (running.length > 0) task.log.push("INFO: trying to get global lock - waiting...");
        await task.wait(Promise.all(running.map(({ ended }) => ended)));
        const entry = host.activeStorage(storage, "backup").config;
        try {
          const guest = host.guest(vmid);
          if (mode === "snapshot" && guest.startedAt && !host.canSnapshot(mountsOf(guest.config).filter(isBackedUp))) {
            task.log.push(
              "INFO: mode failure - some volumes do not support snapshots",
              "INFO: trying 'suspend' mode instead",
            );
          }
          await task.work(lockFor(guest, "backup"));
          makeBackup(host, guest, storage, { notes, protected: params.protected === "1" });
        } catch (error) {
          if (!(error instanceof Refusal)) throw error;
          task.log.push(
            `ERROR: Backup of VM ${vmid} failed - ${error.message}`,
            "INFO: Backup job finished with errors",
          );
          die("job errors");
        }
        // Of the rules for pruning, only `keep-last` is known here.
        const keep = Number(readProperties(params["prune-backups"] ?? entry["prune-backups"] ?? "")["keep-last"]);
        const unprotected = host.backupsOn(storage).filter((each) => each.vmid === Number(vmid) && !each.protected);
        if (params.remove !== "0" && keep) unprotected.slice(0, -keep).forEach(remove);
      });
    },
    "GET /nodes/{node}/vzdump/extractconfig": ({ volume }, token) => {
      needBackup(host, token, volume);
      const { description, ...config } = openBackup(host, volume).config;
      const comments =
        description
          ?.trimEnd()
          .split("\n")
          .map((line) => `#${encodeURI(line).replaceAll("%20", " ")}\n`) ?? [];
      return [...comments, ...Object.entries(config).map(([key, value]) => `${key}: ${value}\n`)].join("");
    },
    [`GET ${ST}/content`]: ({ storage, vmid }, token) => {
      token.need(`/storage/${storage}`, "Datastore.Audit", "Datastore.AllocateSpace");
      const isPbs = host.activeStorage(storage).config.type === "pbs";
      return host
        .backupsOn(storage)
        .filter((backup) => Number(vmid ?? backup.vmid) === backup.vmid && mayReach(token, storage, backup.vmid))
        .map(({ volid, vmid, ctime, files, notes, encrypted, verification, ...backup }) => ({
          ...{ volid, vmid, ctime, encrypted, verification, content: "backup", format: isPbs ? "pbs-ct" : "tar.zst" },
          size: 1024 + [...files.values()].join("").length,
          notes: isPbs ? notes?.split("\n")[0] : notes,
          protected: backup.protected ? 1 : undefined,
        }))
        .reverse();
    },
    [`GET ${ST}/content/{volume}`]: (params, token) => {
      needBackup(host, token, volidOf(params));
      const { notes, volid } = host.backup(volidOf(params));
      return { path: volid, format: "tar.zst", size: 1024, used: 1024, notes };
    },
    [`PUT ${ST}/content/{volume}`]: (params, token) => {
      needBackup(host, token, volidOf(params));
      const backup = host.backup(volidOf(params));
      backup.notes = params.notes ?? backup.notes;
      if (params.protected) backup.protected = params.protected === "1";
    },
    [`DELETE ${ST}/content/{volume}`]: (params, token) => {
      const volid = volidOf(params);
      needBackup(host, token, volid);
      return host.tasks.start(
        "imgdel",
        `${/(?:lxc-|ct\/)(\d+)/.exec(volid)?.[1]}@${params.storage}`,
        token,
        async (task) => {
          await task.work();
          if (host.backup(volid).protected) die(`cannot remove protected volume '${volid}' on '${params.storage}'`);
          remove(host.backup(volid));
        },
      );
    },
  };
}
