// Proxmox reuses ids, so an id does not say whose a guest is. A line of its description does. A tag would not serve, as
// a datacenter may forbid new ones. The line names the id too, because backups and clones carry it to other guests.
import { HostlerError } from "../../../wire/errors.js";
import type { Client } from "./client.js";
import { type Config, type ConfigChanges, changeConfig, readConfig } from "./config.js";
import { tolerating } from "./failures.js";

export interface MarkedGuest {
  vmid: number;
  /** The caller's word for this one guest, never used for another. */
  marker: string;
}

export function markerLine({ vmid, marker }: MarkedGuest): string {
  if (/^[\w.:-]{1,128}$/.test(marker)) return `hostler-guest ${vmid} ${marker}`;
  throw new HostlerError("invalid_request", "a guest's marker must be 1 to 128 letters, digits and _ . : -");
}

export function markerOf(vmid: number, config: Config): string | undefined {
  return new RegExp(`^hostler-guest ${vmid} (\\S+)\\s*$`, "m").exec(config.description ?? "")?.[1];
}

/** What people wrote in its description. */
export function notesOf(guest: MarkedGuest, { description = "" }: Config): string {
  const others = description.split("\n").filter((line) => line.trim() !== markerLine(guest));
  return others.join("\n").trim();
}

/** A guest that is still being restored has no description yet, and so is `other`. */
export async function ownerOf(
  client: Client,
  { vmid, marker }: MarkedGuest,
  signal?: AbortSignal,
): Promise<"us" | "other" | "nobody"> {
  const found = await readConfig(client, vmid, signal).catch(tolerating("no_guest"));
  if (!found) return "nobody";
  return markerOf(vmid, found.config) === marker ? "us" : "other";
}

/** Adopts a guest, and keeps what people wrote in its description. Refuses one that bears another marker. */
export async function markGuest(client: Client, guest: MarkedGuest, signal?: AbortSignal): Promise<void> {
  const line = markerLine(guest);
  const decide = (config: Config): Config => {
    const marker = markerOf(guest.vmid, config);
    if (marker === guest.marker) return {};
    if (!marker) return { description: `${config.description ?? ""}\n${line}`.trimStart() };
    throw new HostlerError(
      "conflict",
      `guest ${guest.vmid} is managed already; to take it over, remove the hostler-guest line from its notes in Proxmox`,
    );
  };
  await changeConfig(client, guest.vmid, decide, signal);
}

/** Takes our line out of the description, so that the guest is nobody's. */
export async function unmarkGuest(client: Client, guest: MarkedGuest, signal?: AbortSignal): Promise<void> {
  const decide = (config: Config): ConfigChanges => {
    if (markerOf(guest.vmid, config) !== guest.marker) return {};
    return { description: notesOf(guest, config) || null };
  };
  await changeConfig(client, guest.vmid, decide, signal).catch(tolerating("no_guest"));
}
