// What the runner and the custodian share.
import type { Keyring } from "../../backup/keys/keyring.js";
import type { Core } from "../../core/parts.js";
import type { Targets } from "../../storage/targets/targets.js";
import type { Client } from "./api/client.js";

export interface Settings {
  /** The Proxmox storage of root filesystems, and of volumes that name none. */
  storage: string;
  /** Where a new instance's guest is plugged in. Absent for where its archive was. */
  bridge: string | undefined;
  /** The volid of the archive that instances are made from. */
  golden: string | undefined;
  pollMs: number;
}

export interface ProxmoxParts {
  /** Reading it throws what is missing or wrong in the configuration. */
  readonly client: Client;
  isConfigured: boolean;
  settings: Settings;
  core: Pick<Core, "store" | "queues" | "log">;
  targets: Targets;
  keyring: Keyring;
  /** Tells this agent's guests from those of another. It is no secret. */
  hostTag(): string;
  /** Aborts when the agent shuts down. Work that nothing else may cut short runs under it. */
  leaving: AbortSignal;
}
