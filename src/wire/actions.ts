// What a caller can ask for, in the same words at every door. core/authority/policy.ts says who may.
import { FIRST_OPEN_PORT } from "./network.js";

/** On the host as a whole. */
type HostAction = "identify" | "list" | "inspect-host" | "submit" | "change-host" | "update-agent" | "end-agent";

/** On a sandbox or an instance. */
type WorkloadAction =
  | ("create" | "describe" | "view" | "pause-resume" | "alter" | "fork" | "discard-disk" | "consume" | "destroy")
  | ("exec" | "read-files" | "write-files" | "console" | "start-stop" | "game-update")
  | ("list-backups" | "back-up" | "snapshot-self");

/** On an image, a template, a volume or an instance's data. */
type DataAction = "use-resource" | "use-old-disk" | "overwrite";

/** For the machine's owner alone. Each has the subject of the sentence that refuses it. */
export const OWNER_ACTIONS = {
  "mount-host-path": "mounting a host path",
  "read-host-secret": "a secret from a file of the host",
  "use-host-image": 'the "host" image',
  "allow-private-range": "allowing a private range",
  "publish-low-port": `publishing on a port below ${FIRST_OPEN_PORT}`,
  "change-identity": "changing an instance's user or environment",
  "import-image": "importing a file of the host",
  "force-backup": "forcing a backup",
  "snapshot-instance": "a snapshot",
  "check-backups": "checking backups",
  "delete-backup": "deleting a backup",
  "show-recovery-code": "the recovery code",
  "show-backup-key": "the backups' key",
  "recover-host": "recovering a host",
  "attach-storage": "attaching storage",
  "read-configuration": "reading the configuration",
  "manage-tokens": "managing tokens",
  "join-fleet": "joining a fleet",
  "break-glass": "break-glass",
  "list-kept": "listing what is kept",
  "discard-kept": "discarding what is kept",
  diagnose: "diagnosis",
  prepare: "set-up",
  "shut-down": "stopping the agent",
  "retry-rejected": "trying again what was rolled back",
  "exceed-quota": "going past a quota",
  supervise: "supervising",
};

export type Action = HostAction | WorkloadAction | DataAction | keyof typeof OWNER_ACTIONS;

const FILE_READS = ["list", "read", "fm_list", "fm_search", "fm_preview", "fm_download"];

/** For a request to a panel's file manager. Whatever is not known to only read counts as a write. */
export function fileAction(request: unknown): Action {
  const { op, func } = (request ?? {}) as { op?: unknown; func?: unknown };
  return FILE_READS.some((name) => name === (op ?? func)) ? "read-files" : "write-files";
}
