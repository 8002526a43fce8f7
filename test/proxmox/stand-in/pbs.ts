// The little of PBS that PVE cannot do: answering a probe, and starting a verification. Every PBS entry, whatever its server, leads here.
import type { Routes } from "./front.js";
import type { Host } from "./host.js";
import type { Tasks } from "./tasks.js";
import { die } from "./wire.js";

export function pbsRoutes(host: Host, tasks: Tasks): Routes {
  return {
    ...tasks.routes(),
    "GET /admin/datastore/{store}/status": ({ store }, token) => {
      if (!token.has(`/datastore/${store}`, "Datastore.Audit", "Datastore.Backup")) die("permission check failed", 403);
      return { total: 2 ** 40, used: 2 ** 30, avail: 2 ** 40 - 2 ** 30 };
    },
    "POST /admin/datastore/{store}/verify": (params, token) => {
      const {
        store,
        ns,
        "backup-type": type,
        "backup-id": id,
        "backup-time": time,
        "ignore-verified": ignore = "1",
        ...rest
      } = params;
      const unknown = Object.keys(rest).find((key) => key !== "outdated-after");
      if (unknown)
        die(`parameter verification failed - '${unknown}': schema does not allow additional properties`, 400);
      if (!token.has(`/datastore/${store}`, "Datastore.Verify", "Datastore.Backup"))
        die("permission check failed", 403);
      const [entry] =
        [...host.storages].find(([, { config }]) => config.datastore === store && config.namespace === ns) ??
        die(`no such datastore '${store}'`, 400);
      const backup =
        host.backupsOn(entry).find(({ vmid, ctime }) => `ct/${vmid}/${ctime}` === `${type}/${id}/${time}`) ??
        die("no such snapshot", 400);
      return tasks.start(
        "verify_snapshot",
        `${store}\\x3a${type}-${id}-${Number(time).toString(16)}`,
        token,
        async (task) => {
          await task.work();
          if (backup.verification && !/^(0|false)$/.test(ignore)) return task.log.push("SKIPPED: recently verified");
          backup.verification = { state: backup.damaged ? "failed" : "ok", upid: task.upid };
          if (!backup.damaged) return;
          task.log.push("can't verify chunk, load failed - wrong CRC checksum");
          die("verification failed - please check the log for details");
        },
      );
    },
  };
}
