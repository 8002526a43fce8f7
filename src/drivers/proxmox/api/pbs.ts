// PVE can only report a verification. Starting one takes PBS's own API, and a token of PBS.
import { HostlerError } from "../../../wire/errors.js";
import { requireBackup } from "./backups.js";
import { type Client, path } from "./client.js";
import { HOUR_MS, runTask, type TaskResult, type TaskWork } from "./tasks.js";

export interface Datastore {
  datastore: string;
  namespace?: string | undefined;
}

/**
 * Has PBS read the backup again, and fails with the reason `damaged` if it is. `pbs` is a `new Client("pbs", …)`. PBS
 * cannot look inside encrypted chunks, so only a restore proves the key.
 */
export async function verifyBackup(
  pbs: Client,
  { datastore, namespace }: Datastore,
  volid: string,
  work: TaskWork,
): Promise<TaskResult> {
  const { vmid } = requireBackup(volid);
  const at = Date.parse(/\/ct\/\d+\/(.+)$/.exec(volid)?.[1] ?? "");
  if (Number.isNaN(at))
    throw new HostlerError("unsupported", `${volid} is not on PBS; only a restore test can check it`);
  const params = {
    ns: namespace || undefined,
    "backup-type": "ct",
    "backup-id": vmid,
    "backup-time": at / 1000,
    "ignore-verified": false,
  };
  // A second verification does no harm, so a lost one is not looked for.
  const call = {
    path: path`/admin/datastore/${datastore}/verify`,
    params,
    types: [],
    subject: vmid,
    timeoutMs: 24 * HOUR_MS,
  };
  return runTask(pbs, { method: "POST", ...call }, work);
}
