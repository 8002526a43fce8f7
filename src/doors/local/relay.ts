import type { Socket } from "node:net";
import { RelayClient } from "../../channel/relay-client.js";
import { requestShutdown } from "../../core/operations/tether.js";
import { withGuest } from "../../core/operations/use.js";
import type { Core } from "../../core/parts.js";
import type { Workload } from "../../core/workload.js";

/** microsandbox's relay. Its protocol has no words for a refusal, so a workload that cannot run just hangs up. */
export function serveRelay(core: Core, workload: Workload, socket: Socket, signal: AbortSignal): Promise<void> {
  const grant = core.authority.authorise({ is: "owner", door: "agent.sock" }, "exec", {
    kind: "workload",
    id: workload.id,
  });
  return withGuest(core, grant, signal, async ({ channel }) => {
    if (socket.destroyed) return;
    const listener = {
      streamOpened: () => workload.activity.begin(),
      shutdownRequested: () => requestShutdown(core, workload),
    };
    new RelayClient(socket, channel, listener, core.budget.open());
  });
}
