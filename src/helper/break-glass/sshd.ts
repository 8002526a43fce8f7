// An sshd of our own. It shares no configuration, host key or authorized key with the machine's.
import { existsSync, readFileSync, renameSync, rmSync } from "node:fs";
import { makeFoldersSync } from "../../linux/folders.js";
import { locate, runTool } from "../../linux/tool.js";
import { unless } from "../../wire/errors.js";
import { parseSshKey, type SshKey } from "../../wire/ssh-key.js";
import { replaceFile } from "../root-files.js";
import type { Register } from "./register.js";

const PURPOSE = "open break-glass";

/** `expiry-time` is in sshd's own zone: only OpenSSH 9.1 and later can be told another. */
export const SSHD_ENVIRONMENT = { TZ: "UTC" };

/** Also makes the folder that Debian's sshd insists on, which exists only while the machine's own is running. */
export function sshdCommand(register: Register): string[] {
  unless(["EROFS"], () => makeFoldersSync("/run/sshd"));
  return [locate("sshd", PURPOSE), "-e", "-f", register.at("sshd_config")];
}

/** Without PAM, sshd refuses even a key for an account whose password is locked. With it, a login waits for logind. */
function needsPam(): boolean {
  return /^root:!/m.test(unless(["ENOENT", "EACCES"], () => readFileSync("/etc/shadow", "latin1")) ?? "");
}

/** Checks that sshd would start, and gives the fingerprint of its host key, which is kept from one opening to the next. */
export async function configureSshd(register: Register): Promise<string> {
  const hostKey = register.at("host_key");
  if (!existsSync(hostKey)) {
    rmSync(`${hostKey}.new`, { force: true });
    await runTool(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", `${hostKey}.new`], { purpose: PURPOSE });
    for (const suffix of [".pub", ""]) renameSync(`${hostKey}.new${suffix}`, hostKey + suffix);
  }
  const settings = [
    `HostKey "${hostKey}"`,
    `AuthorizedKeysFile "${register.at("authorized_key").replaceAll("%", "%%")}"`,
    "AuthenticationMethods publickey",
    "PasswordAuthentication no",
    "KbdInteractiveAuthentication no",
    "PermitRootLogin prohibit-password",
    "AllowUsers root",
    `UsePAM ${needsPam() ? "yes" : "no"}`,
    // The folder has been checked. sshd would also object to a sticky one above it.
    "StrictModes no",
    "LoginGraceTime 30",
    "ClientAliveInterval 60",
    "AllowAgentForwarding no",
    "AllowTcpForwarding local",
    "Subsystem sftp internal-sftp",
  ];
  replaceFile(register.at("sshd_config"), `${settings.join("\n")}\n`, 0o600);
  await runTool([...sshdCommand(register), "-t"], { purpose: PURPOSE, timeoutMs: 10_000 });
  return parseSshKey(readFileSync(`${hostKey}.pub`, "utf8")).fingerprint;
}

/** Makes it the only key. sshd itself refuses it after `until`. */
export function authorize(register: Register, key: SshKey, until: Date): void {
  const expiry = until.toISOString().replace(/\D/g, "").slice(0, 14);
  replaceFile(register.at("authorized_key"), `expiry-time="${expiry}" ${key.line}\n`, 0o600);
}
