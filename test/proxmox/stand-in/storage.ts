// Storage entries and their status.
import type { Token } from "./access.js";
import type { Routes } from "./front.js";
import { type Host, type Storage, whyInactive } from "./host.js";
import { die } from "./wire.js";

const SEEING = ["Datastore.Audit", "Datastore.AllocateSpace"];
const REQUIRED: Record<string, string[]> = {
  dir: ["path"],
  pbs: ["server", "datastore", "username", "password"],
};

function statusOf(id: string, storage: Storage) {
  const { type, content, disable } = storage.config;
  const active = Number(!whyInactive(id, storage));
  const [total, used] = [active * 100 * 2 ** 30, active * 10 * 2 ** 30];
  const shared = Number(type === "pbs");
  return { type, content, enabled: Number(disable !== "1"), active, shared, total, used, avail: total - used };
}

/** `unreachable` holds the servers and paths that a new entry fails to activate. */
export function storageRoutes(host: Host, unreachable: Set<string>): Routes {
  const visible = (token: Token) => [...host.storages].filter(([id]) => token.has(`/storage/${id}`, ...SEEING));
  return {
    "GET /storage": (_, token) => visible(token).map(([storage, { config }]) => ({ storage, ...config })),
    "POST /storage": ({ storage: id, ...settings }, token) => {
      token.need("/storage", "Datastore.Allocate");
      const fail = (why: string) => die(`create storage failed: ${why}`);
      if (host.storages.has(id)) fail(`storage ID '${id}' already defined`);
      for (const key of REQUIRED[settings.type] ?? [])
        if (!settings[key]) fail(`missing value for required option '${key}'`);
      const { password: _, "encryption-key": key, ...config } = settings;
      if (key) config["encryption-key"] = JSON.parse(key).fingerprint ?? "1";
      const storage = {
        config: { content: "images", ...config },
        key,
        offline: unreachable.has(config.server ?? config.path),
      };
      const problem = config.disable !== "1" && whyInactive(id, storage);
      if (problem) fail(problem);
      host.storages.set(id, storage);
      return { storage: id, type: config.type, config: key && { "encryption-key": key } };
    },
    "PUT /storage/{storage}": ({ storage, password: _, ...settings }, token) => {
      token.need("/storage", "Datastore.Allocate");
      return { storage, type: Object.assign(host.storage(storage).config, settings).type };
    },
    // The key goes with the entry.
    "DELETE /storage/{storage}": ({ storage }, token) => {
      token.need("/storage", "Datastore.Allocate");
      host.storage(storage);
      host.storages.delete(storage);
    },
    "GET /nodes/{node}/storage/{storage}/status": ({ storage }, token) => {
      token.need(`/storage/${storage}`, ...SEEING);
      return statusOf(storage, host.storage(storage));
    },
  };
}
