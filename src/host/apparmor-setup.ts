import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { realpathSync } from "node:fs";
import { PROFILE_FOLDER, userNamespaceProfile } from "../linux/apparmor.js";
import { HostlerError } from "../wire/errors.js";
import { asRoot, confirm, isInteractive } from "./install.js";

const STDERR = 2;
/** Long enough for sudo to ask for a password. */
const TIMEOUT_MS = 10 * 60_000;
/** A profile that does not parse would fail AppArmor's next start, so it is loaded before it is saved. */
const LOAD_AND_SAVE = 'printf %s "$1" | apparmor_parser --replace && printf %s "$1" > "$2"';

/** Lets the Node that runs us make user namespaces. Returns the path of the profile. */
export async function allowUserNamespaces({ agreed }: { agreed: boolean }): Promise<string> {
  const node = realpathSync(process.execPath);
  // One for each Node, since each user of a host may have their own.
  const name = `hostler-${createHash("sha256").update(node).digest("hex").slice(0, 8)}`;
  const path = `${PROFILE_FOLDER}/${name}`;
  const profile = userNamespaceProfile(name, node);
  process.stderr.write(`This lets every program that ${node} runs make user namespaces, by ${path}:\n\n${profile}\n`);
  if (!agreed && !(isInteractive() && (await confirm("Install it? [Y/n] ")))) {
    throw new HostlerError("invalid_request", "the profile was not installed; agree with --yes");
  }
  const [program = "", ...args] = [...asRoot(), "sh", "-c", LOAD_AND_SAVE, "sh", profile, path];
  if (spawnSync(program, args, { stdio: ["ignore", STDERR, STDERR], timeout: TIMEOUT_MS }).status === 0) return path;
  throw new HostlerError("unsupported", "could not install the profile, which needs sudo and AppArmor 4 or later");
}
