// A real agent that is set up for a Proxmox node.
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { TestAgent } from "../support/agent.js";
import { Declarations } from "../support/instances.js";
import { ownProxmox } from "./support.js";

export const GUEST = { driver: "proxmox", root: undefined };
export const HOT = { source: "db", target: "/db", size: "1g" };
export const BULK = { source: "media", target: "/media", size: "2g", class: "bulk", backup: "none" };

/** A stand-in with a golden archive that has a static address, and the `[proxmox]` for it. */
export async function goldenStandIn() {
  const pve = await ownProxmox();
  const net0 = "name=eth0,bridge=vmbr0,hwaddr=BC:24:11:00:00:01,ip=192.0.2.9/24,gw=192.0.2.1,type=veth";
  pve.host.addGuest(900, { features: "nesting=1,keyctl=1", rootfs: "local-lvm:4", onboot: "1", net0 });
  pve.host.write(900, "/etc/origin", "golden");
  const golden = pve.addBackup(900).volid;
  pve.host.freeVolumes(pve.host.guest(900).config);
  pve.host.guests.delete(900);
  return { ...pve, table: { ...pve.settings, golden, poll: "50ms" } };
}

export function pbsTable({ pbs }) {
  const { url, fingerprint } = pbs.settings;
  const creds = { username: pbs.token.id, password: pbs.token.secret };
  return { id: "offsite", type: "pbs", durable_id: `${new URL(url).host}:vault/site+${fingerprint}`, creds };
}

/** An agent of the running test's own. It has the folder `disk`, and whatever else `storage` declares. */
export async function agentFor(pve, { proxmox = {}, storage = [], errors = [] } = {}) {
  const agent = new TestAgent();
  onTestFinished(async () => {
    try {
      for (const instance of await agent.hostler.instances.list()) await instance.remove({ confirm: true });
    } finally {
      await agent.dispose({ errors });
    }
  });
  const folder = join(agent.root, "disk");
  mkdirSync(folder);
  const head = { proxmox: { ...pve.table, ...proxmox }, storage: [{ id: "disk", path: folder }, ...storage] };
  const declarations = new Declarations(agent, head);
  declarations.drop("");
  await agent.start();
  return { agent, declarations, folder, backups: agent.hostler.backups };
}

/** The stand-in outlives the agents that are made after it, which need it in order to clear up. */
export async function ownNode() {
  const pve = await goldenStandIn();
  onTestFinished(pve.close);
  return pve;
}

/** As the instance's console last named it. */
export async function vmidOf(instance) {
  return Number([...(await instance.logs()).join("\n").matchAll(/it is guest (\d+)/g)].at(-1)?.[1]);
}
