// A guest's configuration. Changes to it are made at once, with no task.
import * as z from "zod";
import type { Client, Params } from "./client.js";
import { hasReason } from "./failures.js";
import { guestPath } from "./guests.js";
import { pause } from "./patience.js";
import { formatProperties, type PropertyValues, parseProperties } from "./properties.js";
import { text } from "./shapes.js";

const ATTEMPTS = 5;

/** By Proxmox's own keys, such as `memory` (MiB) and `net0`. */
export type Config = Record<string, string>;

/** `null` deletes a key, and `undefined` leaves it alone. */
export type ConfigChanges = Record<string, string | number | boolean | null | undefined>;

// Raw `lxc.*` lines come as a list, which is left out.
const reply = z.object({ digest: z.string() }).catchall(text.optional().catch(undefined));

/** Shows changes that wait for a restart as if they had been made. */
export function readConfig(
  client: Client,
  vmid: number,
  signal?: AbortSignal,
): Promise<{ config: Config; digest: string }> {
  return read(client, vmid, {}, signal);
}

/** Without those changes. A volume whose removal still waits is saved, and destroyed, with its guest. */
export async function appliedConfig(client: Client, vmid: number, signal?: AbortSignal): Promise<Config> {
  return (await read(client, vmid, { current: true }, signal)).config;
}

/**
 * Makes the changes that `decide` asks for, provided that the configuration is still the one that it saw. If it is not,
 * or the reply is lost, `decide` is asked again, so it must ask for nothing that has been done.
 */
export async function changeConfig(
  client: Client,
  vmid: number,
  decide: (config: Config) => ConfigChanges,
  signal?: AbortSignal,
): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    try {
      const { config, digest } = await readConfig(client, vmid, signal);
      const params = difference(config, decide(config));
      if (Object.keys(params).length === 0) return;
      await client.call(
        { method: "PUT", path: `${guestPath(client, vmid)}/config`, params: { ...params, digest }, signal },
        z.null(),
      );
      return;
    } catch (error) {
      if (!hasReason(error, "stale", "busy", "lost") || attempt === ATTEMPTS) throw error;
    }
    await pause(client.patience.pauseMs, signal);
  }
}

/** Sets properties of every interface and keeps the others; `undefined` removes one. `{ link_down: true }` unplugs them. */
export function changeNetworks(
  client: Client,
  vmid: number,
  properties: PropertyValues,
  signal?: AbortSignal,
): Promise<void> {
  const decide = (config: Config): ConfigChanges =>
    Object.fromEntries(
      Object.entries(config)
        .filter(([key]) => /^net\d+$/.test(key))
        .map(([key, value]) => [key, formatProperties({ ...parseProperties(value), ...properties })]),
    );
  return changeConfig(client, vmid, decide, signal);
}

async function read(
  client: Client,
  vmid: number,
  params: Params,
  signal?: AbortSignal,
): Promise<{ config: Config; digest: string }> {
  const { digest, ...rest } = await client.get(`${guestPath(client, vmid)}/config`, reply, params, signal);
  const entries = Object.entries(rest).filter((entry): entry is [string, string] => entry[1] !== undefined);
  return { config: Object.fromEntries(entries), digest };
}

function difference(config: Config, changes: ConfigChanges): Params {
  const params: Params = {};
  const deleted: string[] = [];
  for (const [key, value] of Object.entries(changes)) {
    if (value === null) {
      if (key in config) deleted.push(key);
    } else if (value !== undefined && String(typeof value === "boolean" ? Number(value) : value) !== config[key]) {
      params[key] = value;
    }
  }
  return deleted.length > 0 ? { ...params, delete: deleted.join(",") } : params;
}
