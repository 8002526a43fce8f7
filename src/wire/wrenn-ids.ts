import { randomUUID } from "node:crypto";
import { excerpt, HostlerError } from "./errors.js";
import { splitName } from "./teams.js";

const ZERO_UUID = "00000000-0000-0000-0000-000000000000";
const UUID = /^([0-9a-f]{8})-?([0-9a-f]{4})-?([0-9a-f]{4})-?([0-9a-f]{4})-?([0-9a-f]{12})$/;

/** Wrenn's shape: `cl-` and a UUID in base 36. */
export function newSandboxId(): string {
  return `cl-${BigInt(`0x${randomUUID().replaceAll("-", "")}`)
    .toString(36)
    .padStart(25, "0")}`;
}

function uuid(field: string, text: string): string {
  const groups = UUID.exec(text.toLowerCase() || ZERO_UUID);
  if (!groups) throw new HostlerError("invalid_request", `${field} must be a UUID, not ${excerpt(text)}`);
  return groups.slice(1).join("-");
}

/** Our name for a template: `team/template` by its UUIDs, or else the deprecated name. Empty means `minimal`. */
export function templateName(
  { teamId, templateId }: { teamId: string; templateId: string },
  deprecated: string,
): string {
  const ids = [uuid("team_id", teamId), uuid("template_id", templateId)];
  return ids.every((id) => id === ZERO_UUID) ? deprecated.replace(/^minimal$/, "") : ids.join("/");
}

export function templateIds(name: string): { teamId: string; templateId: string } {
  const [teamId = "", templateId = ""] = splitName(name).name.split("/");
  return UUID.test(teamId) && UUID.test(templateId)
    ? { teamId, templateId }
    : { teamId: ZERO_UUID, templateId: ZERO_UUID };
}
