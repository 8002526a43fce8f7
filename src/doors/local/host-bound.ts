import type { Socket } from "node:net";
import { findPeer, wakePeer } from "../../core/operations/lifecycle.js";
import type { Core } from "../../core/parts.js";
import type { Workload } from "../../core/workload.js";
import { messageOf } from "../../wire/errors.js";
import { formatAddress } from "../../wire/ipv4.js";
import { decodeLifecycle, type HostResponse, hostRequest } from "../../wire/lifecycle.js";
import { exchange } from "./exchange.js";

/** `v.sock_53`. Whoever speaks on it is taken to be that workload. */
export function serveHostBound(core: Core, workload: Workload, socket: Socket): Promise<void> {
  return exchange(socket, (body) => answerHostBound(core, workload, body));
}

/** `asker` is known by the channel that the request came on. Never rejects. */
export async function answerHostBound(core: Core, asker: Workload, body: Uint8Array): Promise<HostResponse> {
  try {
    const request = decodeLifecycle(hostRequest, body);
    const { tenant_id, pool_id, instance_id } =
      "WakeInstance" in request ? request.WakeInstance : request.QueryInstanceStatus;
    const peer = findPeer(core, asker, { tenant: tenant_id, pool: pool_id, reference: instance_id });
    if (!("WakeInstance" in request)) return describe(peer);
    const problem = await wakePeer(core, asker, peer);
    return { WakeResult: { success: problem === undefined, detail: problem ?? null } };
  } catch (error) {
    return { Error: { message: messageOf(error) } };
  }
}

function describe({ record, link }: Workload): HostResponse {
  const address = link?.addresses?.address;
  const status = record.status === "asleep" ? "sleeping" : record.status;
  return { InstanceStatus: { status, guest_ip: address === undefined ? null : formatAddress(address) } };
}
