import { chownSync, existsSync, readdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import type { Credentials } from "../linux/credentials.js";
import { makeFoldersSync } from "../linux/folders.js";
import { unless } from "../wire/errors.js";
import { GUEST_MEMORY_FOLDER } from "../wire/guest-boot.js";

const FOLDER = `${GUEST_MEMORY_FOLDER}/secrets`;
/** Where programs written for Docker look. Only this link is on the disk. */
const LINK = "/run/secrets";

/** Leaves these and no others. A reader sees the old value or the new, never a part of one. */
export function writeSecrets(secrets: readonly { name: string; value: Uint8Array }[], owner: () => Credentials): void {
  for (const name of existsSync(FOLDER) ? readdirSync(FOLDER) : []) {
    if (!secrets.some((secret) => secret.name === name)) rmSync(`${FOLDER}/${name}`, { force: true, recursive: true });
  }
  if (secrets.length === 0) return;
  const { uid, gid } = owner();
  makeFoldersSync(FOLDER, 0o755);
  const draft = `${GUEST_MEMORY_FOLDER}/secret.new`;
  for (const { name, value } of secrets) {
    rmSync(draft, { force: true });
    writeFileSync(draft, value, { mode: 0o400, flag: "wx" });
    chownSync(draft, uid, gid);
    renameSync(draft, `${FOLDER}/${name}`);
  }
  unless(["EEXIST", "EROFS", "ENOSPC", "ENOTDIR", "ENOENT"], () => {
    makeFoldersSync("/run");
    symlinkSync(FOLDER, LINK);
  });
}

/** For before a VM's memory is saved, so that its clones do not start with them. */
export function eraseSecrets(): void {
  rmSync(FOLDER, { force: true, recursive: true });
}
