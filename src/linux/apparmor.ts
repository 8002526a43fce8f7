// Ubuntu's AppArmor takes all privileges from a user namespace that an ordinary user makes, unless a profile allows it.
import { readFileSync } from "node:fs";
import { unless } from "../wire/errors.js";

export const PROFILE_FOLDER = "/etc/apparmor.d";
const RESTRICTION = "/proc/sys/kernel/apparmor_restrict_unprivileged_userns";

export function restrictsUserNamespaces(): boolean {
  return unless(["ENOENT", "EACCES"], () => readFileSync(RESTRICTION, "latin1"))?.trim() === "1";
}

/** What to do when this user cannot make or use a namespace. */
export function namespaceAdvice(): string {
  return restrictsUserNamespaces() && process.getuid?.() !== 0
    ? 'AppArmor restricts user namespaces here; run "hostler setup apparmor", and then "hostler shutdown"'
    : "check the sysctls user.max_user_namespaces and kernel.unprivileged_userns_clone";
}

/** It confines nothing, and children inherit it. Without `program`, only a process that asks for it by name gets it. */
export function userNamespaceProfile(name: string, program?: string): string {
  // In a quoted path, these would still be read as a pattern or a variable.
  const attachment = program ? ` "${program.replace(/["\\*?[\]{}^@]/g, "\\$&")}"` : "";
  return `# Written by Hostler, whose sandboxes need user namespaces.
abi <abi/4.0>,

profile ${name}${attachment} flags=(unconfined) {
  userns,
}
`;
}
