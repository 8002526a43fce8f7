// Giving workloads their links, and hearing from them.

import { HostlerError } from "../../wire/errors.js";
import { formatPolicy, type Port, parsePolicy, parsePorts, requirePortCount } from "../../wire/network.js";
import { AGENT, type Principal } from "../authority/principal.js";
import { requirePrivileges } from "../authority/privileges.js";
import type { Link } from "../network.js";
import type { Core } from "../parts.js";
import type { Blank } from "../pool.js";
import type { SandboxRequest } from "../spec.js";
import type { Workload } from "../workload.js";
import { linkRules, plugIn, thaw } from "./surroundings.js";
import { wakeOnDemand } from "./wake.js";

export interface WantedNetwork {
  network: string;
  ports: Port[];
  /** False if it is only the default, which a host that cannot give it replaces with none and a warning. */
  required: boolean;
  obstacle: HostlerError | undefined;
}

export function wantedNetwork(core: Core, caller: Principal, { network, publish = [] }: SandboxRequest): WantedNetwork {
  const policy = parsePolicy(network || "public");
  requirePortCount(publish.length);
  const ports = publish.flatMap(parsePorts);
  requirePortCount(ports.length);
  if (policy.is === "none" && ports.length > 0) {
    throw new HostlerError("invalid_request", 'with no network it can publish nothing; "allow=" lets in but not out');
  }
  requirePrivileges(core, caller, { network, ports });
  const required = Boolean(network) || ports.length > 0;
  const obstacle = policy.is === "none" ? undefined : core.networks.obstacle();
  if (obstacle && required) throw obstacle;
  return { network: formatPolicy(policy), ports, required, obstacle };
}

/** Hands a new workload the link that its machine came with, and applies its rules. */
export async function connectWorkload(
  core: Core,
  workload: Workload,
  blank: Blank,
  wanted: WantedNetwork,
): Promise<void> {
  const { link, offline = wanted.obstacle } = blank;
  const { record } = workload;
  if (offline && wanted.required) throw offline;
  if (offline) {
    record.spec.network = "none";
    workload.offline = `it has no network: ${offline.message}`;
  }
  if (!link) return;
  giveLink(core, workload, link);
  record.slot = link.slot;
  if (record.spec.network === "public" && record.spec.ports.length === 0) return;
  record.spec.ports = await link.govern(linkRules(record.spec, record.status));
}

function giveLink(core: Core, workload: Workload, link: Link): void {
  const replug = async (): Promise<void> => {
    const { tether } = workload;
    if (!tether) return;
    await plugIn(core, workload, tether.machine);
    thaw(core, workload, tether.guest, tether.machine);
  };
  workload.link = link;
  link.listener = {
    // A failure has been logged, and the knock comes again.
    knocked: () => void wakeOnDemand(core, AGENT, workload, "a packet came for it").catch(() => {}),
    refused: (target) => core.events.publish("network.refused", workload.id, target),
    routerStarted: () => {
      if (workload.offline)
        core.changes.apply({ caller: AGENT, operation: "reconcile", subject: workload.id }, replug).catch(() => {});
    },
  };
}

/** Every workload has its link when this returns its promise. */
export function restoreLinks(core: Core): Promise<void> {
  const linked = core.registry.all().filter(({ record }) => record.slot !== undefined);
  const saved = linked.map(({ record }) => ({ ...linkRules(record.spec, record.status), slot: record.slot ?? 0 }));
  const { links, done } = core.networks.restore(saved);
  for (const [index, workload] of linked.entries()) {
    const link = links[index] as Link;
    giveLink(core, workload, link);
    if (link.slot !== workload.record.slot) core.registry.update(workload, { slot: link.slot });
  }
  return done;
}
