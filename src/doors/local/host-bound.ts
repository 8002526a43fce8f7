import type { Socket } from "node:net";
import { GUEST } from "../../core/gate.js";
import { findPeer } from "../../core/operations/lifecycle.js";
import { wakeOnDemand } from "../../core/operations/wake.js";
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
    return "WakeInstance" in request ? await wake(core, asker, peer) : describe(peer);
  } catch (error) {
    return { Error: { message: messageOf(error) } };
  }
}

async function wake(core: Core, asker: Workload, peer: Workload): Promise<HostResponse> {
  // Two that wake each other from their restore commands must not wait for each other.
  if (peer.waking && peer.record.status === "running") return { WakeResult: { success: true, detail: null } };
  const problem = await wakeOnDemand(core, GUEST, peer, `${asker.id} asked for it`).then(() => undefined, messageOf);
  const { status } = peer.record;
  const success = status === "running";
  return {
    WakeResult: { success, detail: success ? null : (problem ?? `it is ${status}, and only its owner can resume it`) },
  };
}

function describe({ record, link }: Workload): HostResponse {
  const address = link?.addresses?.address;
  const status = record.status === "asleep" ? "sleeping" : record.status;
  return { InstanceStatus: { status, guest_ip: address === undefined ? null : formatAddress(address) } };
}
