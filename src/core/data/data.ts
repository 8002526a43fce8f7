import type { Sealer } from "../../storage/sealer.js";
import type { Targets } from "../../storage/targets/targets.js";
import { HostlerError } from "../../wire/errors.js";
import type { Audit } from "../audit.js";
import type { Instances } from "../instances/instances.js";
import type { InstanceSpec } from "../instances/spec.js";
import type { Core } from "../parts.js";
import type { Repositories } from "./archive.js";
import type { Backup } from "./backup.js";
import type { Custodian } from "./custodian.js";
import type { GuestApi } from "./guest-services.js";
import type { Ledgers } from "./ledger.js";

/** What the procedures on instances' data work with. */
export interface Data {
  readonly core: Core;
  readonly instances: Instances;
  readonly targets: Targets;
  readonly custodians: readonly Custodian[];
  readonly repositories: Repositories;
  readonly ledgers: Ledgers;
  readonly audit: Audit;
  readonly sealer: Sealer;
  readonly guestApi: GuestApi;
}

export function custodianFor({ custodians }: Data, spec: InstanceSpec): Custodian {
  const custodian = custodians.find((each) => each.keeps(spec));
  if (custodian) return custodian;
  throw new HostlerError(
    "unsupported",
    `this host cannot look after the data of "${spec.id}"; check its driver's settings`,
  );
}

export function custodianOf({ custodians }: Data, backup: Backup): Custodian {
  const custodian = custodians.find(({ name }) => name === backup.custodian);
  if (custodian) return custodian;
  throw new HostlerError("unsupported", `this host cannot read backups of ${backup.custodian}`);
}
