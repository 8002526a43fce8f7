// What the node's containers are doing.
import * as z from "zod";
import { type Client, path } from "./client.js";
import { amount, flag, numeric, text, words } from "./shapes.js";

export interface Guest {
  vmid: number;
  name: string;
  isRunning: boolean;
  isTemplate: boolean;
  /** Such as `backup`. It outlives a task that was killed. */
  lock: string | undefined;
  tags: string[];
  uptimeSeconds: number;
  cpus: number;
  /** From 0 to 1, of all its `cpus`. */
  cpuLoad: number;
  memoryBytes: number;
  memoryLimitBytes: number;
  diskBytes: number;
  diskLimitBytes: number;
  receivedBytes: number;
  sentBytes: number;
}

export interface GuestStatus extends Guest {
  /** Whether the cluster's HA manager starts and stops it. */
  isHighlyAvailable: boolean;
}

export interface GuestInterface {
  name: string;
  mac: string | undefined;
  /** With their prefix lengths. */
  addresses: string[];
}

const row = z.object({
  vmid: numeric,
  name: text.nullish(),
  status: z.enum(["running", "stopped"]),
  template: flag,
  lock: text.nullish(),
  tags: words,
  uptime: amount,
  cpus: amount,
  cpu: amount,
  mem: amount,
  maxmem: amount,
  disk: amount,
  maxdisk: amount,
  netin: amount,
  netout: amount,
  ha: z.object({ managed: flag }).nullish(),
});

const interfaceRow = z.object({
  name: text,
  hwaddr: text.nullish(),
  inet: text.nullish(),
  inet6: text.nullish(),
  "ip-addresses": z.array(z.object({ "ip-address": text.nullish(), prefix: amount })).nullish(),
});

export function guestPath(client: Client, vmid: number): string {
  return path`/nodes/${client.node}/lxc/${vmid}`;
}

/** Leaves out, without a word, those that the token may not audit. Only `guestStatus` can tell that one is gone. */
export async function listGuests(client: Client, signal?: AbortSignal): Promise<Guest[]> {
  const rows = await client.get(path`/nodes/${client.node}/lxc`, z.array(row), {}, signal);
  return rows.map(toGuest).sort((a, b) => a.vmid - b.vmid);
}

/** Fails with the reason `no_guest` if this node has no such guest. */
export async function guestStatus(client: Client, vmid: number, signal?: AbortSignal): Promise<GuestStatus> {
  const status = await client.get(`${guestPath(client, vmid)}/status/current`, row, {}, signal);
  return { ...toGuest(status), isHighlyAvailable: status.ha?.managed ?? false };
}

/** Without loopback. A stopped guest has none. */
export async function guestInterfaces(client: Client, vmid: number, signal?: AbortSignal): Promise<GuestInterface[]> {
  const rows = await client.get(`${guestPath(client, vmid)}/interfaces`, z.array(interfaceRow).nullable(), {}, signal);
  return (rows ?? [])
    .filter(({ name }) => name !== "lo")
    .map(({ name, hwaddr, inet, inet6, "ip-addresses": all }) => ({
      name,
      mac: hwaddr?.toUpperCase(),
      addresses:
        all?.flatMap(({ "ip-address": address, prefix }) => (address ? `${address}/${prefix}` : [])) ??
        [inet, inet6].flatMap((address) => address ?? []),
    }));
}

function toGuest(guest: z.output<typeof row>): Guest {
  return {
    vmid: guest.vmid,
    name: guest.name ?? `CT${guest.vmid}`,
    isRunning: guest.status === "running",
    isTemplate: guest.template,
    lock: guest.lock || undefined,
    tags: guest.tags,
    uptimeSeconds: guest.uptime,
    cpus: guest.cpus,
    cpuLoad: guest.cpu,
    memoryBytes: guest.mem,
    memoryLimitBytes: guest.maxmem,
    diskBytes: guest.disk,
    diskLimitBytes: guest.maxdisk,
    receivedBytes: guest.netin,
    sentBytes: guest.netout,
  };
}
