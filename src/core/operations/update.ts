// Changes to a workload's settings. None of them wakes it, except a pin.

import { randomBytes } from "node:crypto";
import { HostlerError } from "../../wire/errors.js";
import { requirePort, requirePortCount } from "../../wire/network.js";
import type { Principal } from "../authority/principal.js";
import { requirePrivileges } from "../authority/privileges.js";
import { changeLifetime, type LifetimeChange } from "../lifetime.js";
import type { Core } from "../parts.js";
import { checkSecrets, type Secrets } from "../secrets.js";
import { changePolicy, isResting, maySleep, type SleepPolicy } from "../sleep-policy.js";
import { needsLifecycle } from "../spec.js";
import type { Preview, Workload } from "../workload.js";
import { wantedNetwork } from "./links.js";
import { linkRules, refresh } from "./surroundings.js";
import { wake } from "./wake.js";

export interface Update {
  sleep?: Partial<SleepPolicy> | undefined;
  secrets?: Secrets;
  removeSecrets?: string[];
  lifetime?: LifetimeChange | undefined;
  network?: string;
  labels?: Record<string, string>;
  removeLabels?: string[];
}

export function update(core: Core, caller: Principal, id: string, wanted: Update): Promise<Workload> {
  requirePrivileges(core, caller, { secrets: wanted.secrets });
  return core.changes.apply({ caller, operation: "update", subject: id }, async (context) => {
    const workload = core.registry.get(id);
    const before = workload.record.spec;
    const kept = Object.entries(before.secrets).filter(([name]) => !wanted.removeSecrets?.includes(name));
    const secrets = { ...Object.fromEntries(kept), ...wanted.secrets };
    if (Object.keys(wanted.secrets ?? {}).length > 0) checkSecrets(secrets);
    const keptLabels = Object.entries(before.labels).filter(([key]) => !wanted.removeLabels?.includes(key));
    const labels = { ...Object.fromEntries(keptLabels), ...wanted.labels };
    const network = wanted.network ? changedNetwork(core, caller, workload, wanted.network) : before.network;
    const lifetime = changeLifetime(workload.record.lifetime, wanted.lifetime);
    const relabelled = [...Object.keys(wanted.labels ?? {}), ...(wanted.removeLabels ?? [])];
    // An instance holds data, its network is for its declaration to say, and our labels decide whether its disk is kept.
    if (lifetime.seconds > 0 || wanted.network || relabelled.some((key) => key.startsWith("hostler.")))
      core.authority.authorise(caller, "discard-disk", { kind: "workload", id });
    const spec = { ...before, secrets, labels, network, sleep: changePolicy(before.sleep, wanted.sleep) };
    const guest = workload.tether?.guest;
    if (needsLifecycle(spec)) guest?.lifecycle.requireSupport();
    core.registry.update(workload, { spec, lifetime });
    core.store.sync();
    if (wanted.network) await workload.link?.govern({ allow: linkRules(spec, workload.record.status).allow });
    workload.load.touch();
    if (guest) await refresh(core, workload, guest, context.signal);
    else if (isResting(workload.record.status) && !maySleep(spec.sleep)) {
      await wake(core, workload, {}, context.signal);
      context.announce("sandbox.woke", id, "it may no longer sleep");
    }
    return workload;
  });
}

/** A link is given at birth or never, so only its rules can change. */
function changedNetwork(core: Core, caller: Principal, { id, record }: Workload, wanted: string): string {
  const { network } = wantedNetwork(core, caller, { network: wanted });
  if ((network === "none") === (record.spec.network === "none")) return network;
  const message =
    network === "none"
      ? 'a network cannot be taken away; "allow=" lets nothing out'
      : `the sandbox "${id}" was made without a network; snapshot it, and make another from that`;
  throw new HostlerError("unsupported", message);
}

/** The same again for as long as it stays public, or stays private. */
export function createPreview(
  core: Core,
  caller: Principal,
  id: string,
  port: number,
  isPublic: boolean,
): Promise<Preview> {
  return core.changes.apply({ caller, operation: "update", subject: id }, async () => {
    const workload = core.registry.get(id);
    const known = workload.record.previews.find((preview) => preview.port === port)?.token;
    const preview = { port, token: isPublic ? "" : known || randomBytes(16).toString("hex") };
    replacePreview(core, workload, port, [preview]);
    return preview;
  });
}

export function revokePreview(core: Core, caller: Principal, id: string, port: number): Promise<void> {
  return core.changes.apply({ caller, operation: "update", subject: id }, async () =>
    replacePreview(core, core.registry.get(id), port, []),
  );
}

function replacePreview(core: Core, workload: Workload, port: number, added: Preview[]): void {
  requirePort(port);
  const previews = [...workload.record.previews.filter((preview) => preview.port !== port), ...added];
  requirePortCount(previews.length);
  core.registry.update(workload, { previews });
  core.store.sync();
}
