// Puts the Proxmox driver together. It is there on every host, so that it can say what a host without Proxmox lacks.
import { join } from "node:path";
import { Keyring } from "../backup/keys/keyring.js";
import { type Backup, shortId } from "../core/data/backup.js";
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
  let client: Client | undefined;
  const parts: ProxmoxParts = {
    ...{ core, targets, leaving: leaving.signal, isConfigured: written !== undefined },
    settings: { storage, bridge, golden, pollMs },
    keyring: new Keyring(join(home, "backup/keys.json")),
    hostTag: () => sealer.derive("proxmox guests").toString("hex", 0, 6),
    get client() {
      client ??= connect(written);
      return client;
    },
  };
  const found = (backup: Backup): void => {
    const { id, at, lineage, cause, instance } = backup;
    ledgers.update(lineage, backup, {
      last: { id, at },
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

function connect(written: Config["proxmox"]): Client {
  if (!written) {
    const wayOut = 'run "hostler setup proxmox", and start the agent again';
    throw new HostlerError("invalid_request", `hostler.toml had no [proxmox] when the agent started; ${wayOut}`);
  }
  const { url, node, fingerprint, ca_file: caFile, token = "", token_file: file } = written;
  return new Client("pve", { url, node, fingerprint, caFile, token: file ? readTextFile(file) : token });
}
