// Status, power and destruction.
import { setTimeout as sleep } from "node:timers/promises";
import type { Token } from "./access.js";
import { applyPending, CT } from "./config.js";
import type { Routes } from "./front.js";
import { type Guest, type Host, mountsOf, takeLock } from "./host.js";
import { badParams, die, now, type Params, readProperties, readSize } from "./wire.js";

export function boot(host: Host, guest: Guest) {
  applyPending(host, guest);
  for (const { storage } of mountsOf(guest.config)) if (storage) host.activeStorage(storage);
  guest.startedAt = now();
}

function statusOf({ vmid, config, startedAt }: Guest) {
  const use = {
    uptime: now() - (startedAt ?? 0),
    cpu: 0.025,
    mem: 48 << 20,
    disk: 600 << 20,
    netin: 2048,
    netout: 1024,
  };
  return {
    vmid,
    name: config.hostname ?? `CT${vmid}`,
    status: startedAt ? "running" : "stopped",
    lock: config.lock,
    tags: config.tags,
    template: config.template && Number(config.template),
    cpus: Number(config.cores ?? 1),
    maxmem: Number(config.memory ?? 512) * 2 ** 20,
    maxdisk: readSize(readProperties(config.rootfs ?? "").size),
    ...(startedAt ? use : { uptime: 0, cpu: 0, mem: 0 }),
  };
}

export function guestRoutes(host: Host): Routes {
  const open = (vmid: string, token: Token, privilege: string) => {
    token.need(`/vms/${vmid}`, privilege);
    return host.guest(vmid);
  };
  const power = (verb: string) => (params: Params, token: Token) => {
    const { vmid } = params;
    const guest = open(vmid, token, "VM.PowerMgmt");
    if (params.skiplock) badParams({ skiplock: "Only root may use this option." });
    const starts = verb === "start";
    if (starts === Boolean(guest.startedAt)) die(`CT ${vmid} ${starts ? "already" : "not"} running`);
    const effect = () => (starts ? boot(host, guest) : delete guest.startedAt);
    if (guest.ha) {
      if (params["overrule-shutdown"]) badParams({ "overrule-shutdown": "Not applicable for HA resources." });
      return host.tasks.start(
        starts ? "hastart" : "hastop",
        vmid,
        token,
        async () => void sleep(40 + host.tasks.ms).then(effect),
      );
    }
    if (params["overrule-shutdown"] === "1") {
      for (const task of host.tasks.ofType("vzshutdown")) if (task.id === vmid) task.aborted.resolve();
    }
    return host.tasks.start(`vz${verb}`, vmid, token, async (task) => {
      takeLock(guest);
      await task.work();
      if (verb === "shutdown" && guest.ignoresShutdown && params.forceStop !== "1") die("container did not stop");
      effect();
    });
  };
  return {
    "GET /nodes/{node}/lxc": (_, token) =>
      [...host.guests.values()]
        .filter(({ vmid, node }) => node === host.node && token.has(`/vms/${vmid}`, "VM.Audit"))
        .map(statusOf)
        .reverse(),
    [`GET ${CT}/status/current`]: ({ vmid }, token) => {
      const guest = open(vmid, token, "VM.Audit");
      return { ...statusOf(guest), ha: { managed: Number(guest.ha ?? false) } };
    },
    [`POST ${CT}/status/start`]: power("start"),
    [`POST ${CT}/status/shutdown`]: power("shutdown"),
    [`POST ${CT}/status/stop`]: power("stop"),
    [`DELETE ${CT}`]: ({ vmid, force }, token) => {
      const guest = open(vmid, token, "VM.Allocate");
      if (guest.config.protection === "1") die(`can't remove CT ${vmid} - protection mode enabled`);
      takeLock(guest);
      if (guest.startedAt && force !== "1") die(`unable to destroy CT ${vmid} - container is running`);
      return host.tasks.start("vzdestroy", vmid, token, async (task) => {
        guest.config.lock = "destroyed";
        await task.work(() => delete guest.config.lock);
        host.freeVolumes(guest.config, guest.vmid);
        host.guests.delete(guest.vmid);
        for (const each of host.tokens) each.acls = each.acls.filter(({ path }) => path !== `/vms/${vmid}`);
      });
    },
  };
}
