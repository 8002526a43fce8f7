import * as z from "zod";
import { GRANTS, type Grant } from "../../host/proxmox-access.js";
import type { Client } from "./api/client.js";
import { flag } from "./api/shapes.js";

/** The required grants, each cut down to what the token lacks. */
export async function missingPrivileges(client: Client, signal?: AbortSignal): Promise<Grant[]> {
  // A privilege that is listed is held. Its value says whether it propagates.
  const shape = z.record(z.string(), z.record(z.string(), flag));
  const missing: Grant[] = [];
  for (const grant of GRANTS) {
    const held = (await client.get("/access/permissions", shape, { path: grant.path }, signal))[grant.path] ?? {};
    const privileges = grant.privileges.filter((name) => (grant.propagate ? !held[name] : !(name in held)));
    if (privileges.length > 0) missing.push({ ...grant, privileges });
  }
  return missing;
}
