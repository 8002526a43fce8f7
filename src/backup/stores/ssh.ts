// The settings of a connection. They go in a file of their own, so that no command line has any of a target's text.
import { symlink, writeFile } from "node:fs/promises";
import { homedir, userInfo } from "node:os";
import { join } from "node:path";
import type { TargetSpec } from "../../storage/targets/target.js";
import { HostlerError } from "../../wire/errors.js";
import { misdeclared, unescaped } from "./store.js";

export const SSH_CONFIG = "ssh_config";
/** The name by which the commands call the server. */
export const SSH_ALIAS = "target";
const DEFAULT_IDENTITIES = ["id_ed25519", "id_ecdsa", "id_rsa"];
const ADDRESS = /^sftp:\/\/(?:([^/]*)@)?(?:\[([0-9a-f:.]+)\]|(\w[\w.-]*))(?::(\d{1,5}))?(\/.*)?$/i;

export interface SshAddress {
  user: string;
  host: string;
  port: number;
  /** Absolute, or relative to the user's home for `/~/…` and for none. */
  path: string;
}

export function parseSshAddress({ id, durableId, credentials }: TargetSpec): SshAddress {
  const [, named, v6, host = v6, port = "22", written = "/~"] = ADDRESS.exec(durableId) ?? [];
  const user = named ? unescaped(named) : (credentials.username ?? userInfo().username);
  const path = unescaped(written).replace(/^\/~(?=\/|$)/, ".");
  if (!host || Number(port) < 1 || Number(port) > 65_535 || /\p{Cc}/u.test(path)) {
    throw misdeclared(id, "needs an address of the form sftp://user@host:port/path");
  }
  if (/^[\p{L}\d_][\p{L}\d_.@+-]*$/u.test(user)) return { user, host, port: Number(port), path };
  throw misdeclared(id, 'needs a user name of letters, digits and "_.@+-", with no password in it');
}

/** Paths in it are relative to `scratch`, since ssh would expand `%` and `$` in that of the home. */
export async function writeSshConfig(spec: TargetSpec, scratch: string, answerMs: number): Promise<void> {
  const { user, host, port } = parseSshAddress(spec);
  const write = (name: string, text: string): Promise<void> => writeFile(join(scratch, name), text, { mode: 0o600 });
  const seconds = Math.ceil(answerMs / 4000);
  const lines = [
    `HostName ${host}`,
    `Port ${port}`,
    `User ${user}`,
    "BatchMode yes",
    "IdentitiesOnly yes",
    "IdentityAgent none",
    "PreferredAuthentications publickey",
    "GlobalKnownHostsFile /dev/null",
    "UpdateHostKeys no",
    "CheckHostIP no",
    "LogLevel ERROR",
    `ConnectTimeout ${2 * seconds}`,
    `ServerAliveInterval ${seconds}`,
    "ServerAliveCountMax 4",
  ];
  if (spec.hostKey) {
    await write("known_hosts", `${SSH_ALIAS} ${publicKeyOf(spec.id, spec.hostKey)}\n`);
    lines.push(`HostKeyAlias ${SSH_ALIAS}`, "UserKnownHostsFile ./known_hosts", "StrictHostKeyChecking yes");
  } else lines.push("UserKnownHostsFile ../../known_hosts", "StrictHostKeyChecking accept-new");
  if (spec.credentials.privateKey) {
    // ssh refuses a key with CRLF, a BOM or no last newline.
    await write("identity", `${spec.credentials.privateKey.trim().replaceAll("\r", "")}\n`);
    lines.push("IdentityFile ./identity");
  } else {
    // In the guests' namespace ssh takes itself for root, and would look in root's home.
    await symlink(join(homedir(), ".ssh"), join(scratch, "identities"));
    lines.push(...DEFAULT_IDENTITIES.map((name) => `IdentityFile ./identities/${name}`));
  }
  await write(SSH_CONFIG, `${lines.join("\n")}\n`);
}

function publicKeyOf(target: string, text: string): string {
  const [, type, key] = /(?:^|\s)((?:ssh|ecdsa)-[\w@.-]+)[ \t]+([A-Za-z0-9+/]+=*)(?:\s|$)/.exec(text) ?? [];
  if (key) return `${type} ${key}`;
  throw misdeclared(target, 'needs a host key of the form "ssh-ed25519 AAAA…", as ssh-keyscan prints it');
}

/** The refusal in what ssh said, if there is one. */
export function sshRefusal(target: string, said: string, directory: string): HostlerError | undefined {
  const refusal = (cause: string): HostlerError => new HostlerError("forbidden", `the server of "${target}" ${cause}`);
  if (said.includes("Host key verification failed")) {
    const wayOut = `correct the storage's host key, or if it has none remove the server from ${directory}/known_hosts`;
    return refusal(`shows another host key than expected; if it really has a new one, ${wayOut}`);
  }
  if (!/Permission denied \(/.test(said)) return undefined;
  const flaw = said.includes('Load key "') ? ", and the private key is not one that ssh can read" : "";
  return refusal(`refused the login${flaw}; it needs a key without a passphrase that is in the user's authorized_keys`);
}
