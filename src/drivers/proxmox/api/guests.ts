// What the node's containers are doing.
import * as z from "zod";
import { type Client, path } from "./client.js";
import { amount, flag, numeric, text } from "./shapes.js";

export interface Guest {
  vmid: number;
  isRunning: boolean;
  isTemplate: boolean;
  /** Such as `backup`. It outlives a task that was killed. */
  lock: string | undefined;
  uptimeSeconds: number;
  cpus: number;
  /** From 0 to 1, of all its `cpus`. */
  cpuLoad: number;
  memoryBytes: number;
  diskBytes: number;
}

export interface GuestStatus extends Guest {
  /** Whether the cluster's HA manager starts and stops it. */
  isHighlyAvailable: boolean;
}

const row = z.object({
  vmid: numeric,
  status: z.enum(["running", "stopped"]),
  template: flag,
  lock: text.nullish(),
  uptime: amount,
  cpus: amount,
  cpu: amount,
  mem: amount,
  disk: amount,
  ha: z.object({ managed: flag }).nullish(),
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

function toGuest(guest: z.output<typeof row>): Guest {
  return {
    vmid: guest.vmid,
    isRunning: guest.status === "running",
    isTemplate: guest.template,
    lock: guest.lock || undefined,
    uptimeSeconds: guest.uptime,
    cpus: guest.cpus,
    cpuLoad: guest.cpu,
    memoryBytes: guest.mem,
    diskBytes: guest.disk,
  };
}
