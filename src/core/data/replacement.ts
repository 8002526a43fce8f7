// What a hub keeps for a host, and how another machine becomes that host. Without the recovery code the hub can neither
// read it nor forge it.
import { createHmac } from "node:crypto";
import type { TargetSpec } from "../../storage/targets/target.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import type { Access } from "../authority/policy.js";
import type { Principal } from "../authority/principal.js";
import type { Data } from "./data.js";
import { type Recovered, type RecoveryOrder, recoverHost } from "./recover-host.js";

interface Contents {
  storage: TargetSpec[];
  configuration: string;
  remoteAccess: Access;
}

/** Undefined until there is a key, and so a backup. */
export function escrowOf(
  { core, targets, repositories, sealer }: Data,
  configuration: string,
): { digest: string; text: string } | undefined {
  const contents = JSON.stringify({
    storage: targets.all().map(({ spec }) => spec),
    configuration,
    remoteAccess: core.authority.remoteAccess,
  } satisfies Contents);
  const escrow = repositories.escrow(contents);
  if (!escrow) return undefined;
  const digest = createHmac("sha256", sealer.derive("digests of the escrow")).update(escrow.keys + contents);
  return { digest: digest.digest("base64url"), text: escrow.text };
}

/** It can be run again. `keep` is given the lost host's hostler.toml, and what the hub could do there. */
export async function replaceHost(
  data: Data,
  caller: Principal,
  escrow: string,
  order: Omit<RecoveryOrder, "storage"> & { keep(configuration: string, remoteAccess: Access): void },
): Promise<Recovered[]> {
  const { core, targets, repositories } = data;
  core.authority.admit(caller, "restore");
  const { storage, configuration, remoteAccess } = JSON.parse(repositories.openEscrow(escrow, order.code)) as Contents;
  order.keep(configuration, remoteAccess);
  for (const spec of storage.filter(({ id }) => !targets.find(id))) {
    const { state, detail } = await targets.put(spec);
    order.progress(`storage ${spec.id}: ${state}${detail && ` (${detail})`}`);
  }
  // A recovery from one target reads all the others too.
  const problems: string[] = [];
  for (const { id } of storage.filter(({ id }) => targets.find(id)?.state === "attached")) {
    try {
      return await recoverHost(data, caller, { ...order, storage: id });
    } catch (error) {
      order.signal.throwIfAborted();
      problems.push(`${id}: ${messageOf(error)}`);
    }
  }
  const why = problems.join("; ") || "none of its storage can be reached";
  throw new HostlerError("not_found", `found no backups of the lost host (${why}); attach its disk, and try again`);
}
