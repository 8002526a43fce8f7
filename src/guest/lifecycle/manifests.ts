import { existsSync, readdirSync, statSync } from "node:fs";
import * as z from "zod/mini";
import { readTextFile } from "../../linux/text-file.js";
import { HostlerError, messageOf, unless } from "../../wire/errors.js";
import { describeIssue, flag, maybe, orElse, text, u32 } from "../../wire/fields.js";
import { limits } from "../../wire/limits.js";

const FOLDER = "/etc/mvm/integrations.d";
const MANIFEST = "/etc/mvm/integrations.json";

/** Made when it is needed, which in most guests is never. */
function entrySchema() {
  return z.object({
    // It names a folder.
    name: z.custom<string>(
      (name) => typeof name === "string" && /^(?!\.\.?$)[^/\p{Cc}]{1,128}$/u.test(name),
      "expected up to 128 characters of plain text, without a slash",
    ),
    checkpoint_cmd: maybe(text),
    restore_cmd: maybe(text),
    health_cmd: maybe(text),
    critical: orElse(flag, false),
    health_interval_secs: orElse(u32, 30),
    health_timeout_secs: orElse(u32, 10),
  });
}

export type Integration = z.output<ReturnType<typeof entrySchema>>;

export interface Manifests {
  integrations: Integration[];
  /** Why a file could not be used, by its path. */
  problems: Map<string, string>;
}

/** Each file holds one integration, or a list of them under `integrations`. */
export function readManifests(folder = FOLDER, manifest = MANIFEST): Manifests {
  const names = existsSync(folder) ? (unless(["ENOTDIR"], () => readdirSync(folder)) ?? []) : [];
  const dropIns = names.filter((name) => name.endsWith(".json")).map((name) => `${folder}/${name}`);
  const paths = [...(existsSync(manifest) ? [manifest] : []), ...dropIns.sort()];
  const found: Manifests = { integrations: [], problems: new Map() };
  for (const path of paths) {
    try {
      for (const integration of readEntries(path)) add(found.integrations, integration);
    } catch (error) {
      if (found.problems.size < limits.integrations) found.problems.set(path, messageOf(error).slice(0, 400));
    }
  }
  return found;
}

function readEntries(path: string): Integration[] {
  // Opening a pipe would hang the guest agent.
  if (!statSync(path).isFile()) throw new HostlerError("invalid_request", "it is not a file");
  const document = JSON.parse(readTextFile(path)) as { integrations?: unknown } | null;
  const schema = entrySchema();
  return (Array.isArray(document?.integrations) ? document.integrations : [document]).map((entry) => {
    const parsed = schema.safeParse(entry);
    if (parsed.success) return parsed.data;
    throw new HostlerError("invalid_request", describeIssue(parsed.error));
  });
}

function add(integrations: Integration[], integration: Integration): void {
  if (integrations.some(({ name }) => name === integration.name)) {
    throw new HostlerError("conflict", `another integration is called "${integration.name}"; rename one`);
  }
  if (integrations.length >= limits.integrations) {
    throw new HostlerError("limit_exceeded", `a guest can have at most ${limits.integrations} integrations`);
  }
  integrations.push(integration);
}
