// Puts the Proxmox driver together. It is there on every host, so that it can say what a host without Proxmox lacks.
import { join } from "node:path";
import { Keyring } from "../backup/keys/keyring.js";
import { type Backup, markOf, shortId } from "../core/data/backup.js";
import type { Data } from "../core/data/data.js";
import { Client } from "../drivers/proxmox/api/client.js";
import { Bindings } from "../drivers/proxmox/bindings.js";
import { ProxmoxCustodian } from "../drivers/proxmox/custodian.js";
import { Entries } from "../drivers/proxmox/entries.js";
import type { ProxmoxParts } from "../drivers/proxmox/parts.js";
import { ProxmoxRunner } from "../drivers/proxmox/runner.js";
import { readTextFile } from "../linux/text-file.js";
import { HostlerError } from "../wire/errors.js";
import type { Config } from "./config.js";

/** Between two looks at a task. A shorter `poll` shortens it. */
const LONGEST_PAUSE_MS = 1000;

export interface ProxmoxDriver {
  runner: ProxmoxRunner;
  custodian: ProxmoxCustodian;
  /** Stops waiting for tasks. They go on in Proxmox, for the next agent. */
  close(): void;
}

export function wireProxmox(
  home: string,
  { proxmox: written }: Config,
  { core, targets, sealer, ledgers }: Pick<Data, "core" | "targets" | "sealer" | "ledgers">,
): ProxmoxDriver {
  const { storage = "local-lvm", bridge, golden, poll: pollMs = 2000 } = written ?? {};
  const leaving = new AbortController();
  const currentClient = connector(written, pollMs);
  const parts: ProxmoxParts = {
    ...{ core, targets, leaving: leaving.signal, isConfigured: written !== undefined },
    settings: { storage, bridge, golden, pollMs },
    keyring: new Keyring(join(home, "backup/keys.json")),
    hostTag: () => sealer.derive("proxmox guests").toString("hex", 0, 6),
    get client() {
      return currentClient();
    },
  };
  const found = (backup: Backup): void => {
    const { at, lineage, cause, instance } = backup;
    ledgers.update(lineage, backup, {
      last: markOf(backup),
      failure: undefined,
      ...(cause === "schedule" && { scheduledAt: at }),
    });
    core.events.publish("backup.done", instance, `${shortId(backup)} on ${backup.storage}`);
  };
  const [bindings, entries] = [new Bindings(parts), new Entries(parts)];
  return {
    runner: new ProxmoxRunner(parts, bindings, entries),
    custodian: new ProxmoxCustodian(parts, bindings, entries, found),
    close: () => leaving.abort(new HostlerError("agent_unreachable", "the agent is shutting down; Proxmox goes on")),
  };
}

/** The token's file is read at each use, so that it can be corrected or renewed while the agent runs. */
function connector(written: Config["proxmox"], pollMs: number): () => Client {
  let last: { token: string; client: Client } | undefined;
  return () => {
    if (!written) {
      const wayOut = 'see "hostler setup proxmox"';
      throw new HostlerError("invalid_request", `hostler.toml had no [proxmox] when the agent started; ${wayOut}`);
    }
    const { url, node, fingerprint, ca_file: caFile, token_file: file } = written;
    const patience = { pauseMs: Math.min(pollMs, LONGEST_PAUSE_MS) };
    try {
      const token = file ? readTextFile(file) : (written.token ?? "");
      if (token !== last?.token)
        last = { token, client: new Client("pve", { url, node, fingerprint, caFile, token, patience }) };
    } catch (error) {
      // A file that is being rewritten must not fail the work under way.
      if (!last) throw error;
    }
    return last.client;
  };
}
