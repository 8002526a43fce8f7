import type { Check } from "../../core/driver.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { checkConnection } from "./api/node.js";
import { archivedConfig } from "./api/restore.js";
import { storageStatus } from "./api/storage.js";
import type { ProxmoxParts } from "./parts.js";
import { missingPrivileges } from "./privileges.js";

const PATIENCE_MS = 20_000;

/** For `hostler doctor`. It changes nothing. */
export async function diagnose(parts: ProxmoxParts): Promise<Check[]> {
  const { storage, golden } = parts.settings;
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const connection = await check("proxmox", async () => {
    const { version } = await checkConnection(parts.client, signal);
    return `${parts.client.name}, version ${version}, node ${parts.client.node}`;
  });
  if (connection.status !== "ok") return [connection];
  const { client } = parts;
  return [
    connection,
    await check("proxmox privileges", async () => {
      const missing = await missingPrivileges(client, signal);
      if (missing.length === 0) return `${client.tokenId} has all that it needs`;
      const lacks = missing.map(({ privileges, path }) => `${privileges.join(", ")} on ${path}`).join("; ");
      throw new HostlerError("forbidden", `${client.tokenId} lacks ${lacks}; see "hostler setup proxmox"`);
    }),
    await check("proxmox storage", async () => {
      const { isOnline, content, type } = await storageStatus(client, storage, signal);
      if (isOnline && content.includes("rootdir")) return `${storage} (${type})`;
      const problem = isOnline ? "cannot hold containers" : "is not online";
      throw new HostlerError("conflict", `${storage} ${problem}; see to that, or set [proxmox] storage`);
    }),
    golden
      ? await check("proxmox golden", () => archivedConfig(client, golden, signal).then(() => golden))
      : { name: "proxmox golden", status: "limited", detail: 'there is none; see "hostler setup proxmox --help"' },
  ];
}

function check(name: string, look: () => Promise<string>): Promise<Check> {
  return look().then(
    (detail) => ({ name, status: "ok", detail }),
    (error: unknown) => ({ name, status: "missing", detail: messageOf(error) }),
  );
}
