// Whoever uninstalls may be connected through the tunnel or through break-glass, and is not cut off unasked.
import { existsSync, statSync } from "node:fs";
import { BreakGlassRecords } from "../../linux/break-glass-records.js";
import type { Helper } from "../../linux/helper.js";
import { type InstalledService, SERVICE_RECORD, SERVICE_UNIT } from "../../linux/home.js";
import { isAlive, processStat } from "../../linux/processes.js";
import { HELPER_PATH } from "../../wire/helper.js";
import { TUNNEL_TOKEN_FILE, TUNNEL_UNIT, TUNNEL_UNIT_FILE } from "../../wire/tunnel.js";
import { NODE_FOLDER, PACKAGE_PATH, PROFILE_PATH, SUDOERS_PATH, UNIT_PATH } from "./files.js";
import { command, removals, type Step } from "./steps.js";

/** The home and the user stay: the files in the one have the ids of the other. */
export function uninstallSteps(service: InstalledService | undefined, helper: Pick<Helper, "call">): Step[] {
  const hasUnit = existsSync(UNIT_PATH);
  return [
    ...(service ? revocation(service.home, helper) : []),
    ...(hasUnit ? [command("systemctl", "disable", "--now", SERVICE_UNIT)] : []),
    ...removals(SUDOERS_PATH, HELPER_PATH, UNIT_PATH, PROFILE_PATH, PACKAGE_PATH, NODE_FOLDER, SERVICE_RECORD.path),
    ...(hasUnit ? [command("systemctl", "daemon-reload")] : []),
  ];
}

/** For when no agent is left to bring it back. The stop comes last, since it may end the session that runs this. */
export function tunnelRemovalSteps(): Step[] {
  if (!existsSync(TUNNEL_UNIT_FILE)) return removals(TUNNEL_TOKEN_FILE);
  return [
    command("systemctl", "disable", "--no-reload", TUNNEL_UNIT),
    ...removals(TUNNEL_TOKEN_FILE, TUNNEL_UNIT_FILE),
    command("systemctl", "stop", TUNNEL_UNIT),
    command("systemctl", "daemon-reload"),
  ];
}

function revocation(home: string, helper: Pick<Helper, "call">): Step[] {
  const owner = statSync(home, { throwIfNoEntry: false })?.uid;
  if (owner === undefined) return [];
  const records = new BreakGlassRecords(BreakGlassRecords.folderFor(home, owner));
  if (![records.consent, records.grant].some(({ path }) => existsSync(path))) return [];
  const grant = records.grant.read();
  const warden = grant && records.wardenOf(grant)?.process;
  const isOpen = warden !== undefined && isAlive(warden);
  const keepOpen = isOpen && descendsFrom(warden.pid, process.pid);
  const opening = keepOpen
    ? `; this session came in by it, so it stays open until ${grant?.until}, or "hostler break-glass close"`
    : ", and close it with its sessions";
  const title = `withdraw the consent to break-glass${isOpen ? opening : ""}`;
  return [{ title, run: () => helper.call("break-glass", { action: "revoke", keepOpen, home }) }];
}

function descendsFrom(ancestor: number, pid: number | undefined): boolean {
  return pid === ancestor || (pid !== undefined && pid > 1 && descendsFrom(ancestor, processStat(pid)?.parent));
}
