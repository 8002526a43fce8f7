import type { Socket } from "node:net";
import type { Principal } from "../../core/authority/principal.js";
import { askLifecycle } from "../../core/operations/lifecycle.js";
import type { Core } from "../../core/parts.js";
import type { Workload } from "../../core/workload.js";
import { readLine } from "../../linux/conversation.js";
import { within } from "../../wire/deadline.js";
import { decodeLifecycle, GUEST_PORT, guestRequest } from "../../wire/lifecycle.js";
import { exchange, REQUEST_MS } from "./exchange.js";

const OWNER: Principal = { is: "owner", door: "v.sock" };

/** `v.sock`, as Firecracker serves it: a port that nothing listens on gets no answer at all. */
export async function serveLifecycle(
  core: Core,
  workload: Workload,
  socket: Socket,
  signal: AbortSignal,
): Promise<void> {
  const line = await within({ ms: REQUEST_MS, waitingFor: "CONNECT" }, readLine(socket, 32));
  if (line?.toUpperCase() !== `CONNECT ${GUEST_PORT}`) return void socket.destroy();
  socket.write(`OK ${GUEST_PORT}\n`);
  await exchange(socket, async (body) =>
    askLifecycle(core, OWNER, workload, decodeLifecycle(guestRequest, body), signal),
  );
}
