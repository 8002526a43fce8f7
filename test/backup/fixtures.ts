import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, openSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll } from "vitest";
import { ResticRepositories } from "../../src/backup/repositories.js";
import { libc } from "../../src/linux/libc.js";
import { UserNamespace } from "../../src/linux/user-namespace.js";

export const signal = new AbortController().signal;
export const ODD = "-a [b]*?\\ \n'\"$x";

/** Gives fresh folders, which go at the end of the file's tests. */
export function folders() {
  const root = mkdtempSync(join(tmpdir(), "hostler-backup-"));
  afterAll(() => rmSync(root, { recursive: true, force: true }));
  let count = 0;
  const fresh = (name = "folder", files = {}) => {
    const path = join(root, `${count++}`, name);
    mkdirSync(path, { recursive: true });
    for (const [file, content] of Object.entries(files)) writeFileSync(join(path, file), content);
    return path;
  };
  return Object.assign(fresh, { root });
}

export function machine(directory, patience) {
  return new ResticRepositories({ directory, ids: new UserNamespace(), patience });
}

export function folderPlace(path) {
  return { is: "folder", path, pinnedPath: `/proc/${process.pid}/fd/${openSync(path, "r")}` };
}

/** One of everything that a folder can hold. `owner` is for chown. */
export function fillWithOddities(path, owner) {
  const script = `set -e; bad=$(printf 'caf\\351')
    mkdir empty sticky closed; echo tool > tool; ln tool closed/hard; echo secret > closed/secret
    echo odd > "./$1"; echo bytes > "$bad"; mkfifo fifo; mknod whiteout c 0 0
    ln -s tool link; ln -s /nowhere dangling; ln -s "../$bad" "closed/$bad-link"; ln -s café accented
    chown -hR "$2" tool closed link; chmod 4755 tool; chmod 1777 sticky; chmod 600 closed/secret; chmod 500 closed
    find . -exec touch -h -d '2001-02-03 04:05:06.789' {} +`;
  execFileSync("sh", ["-c", script, "sh", ODD, owner], { cwd: path });
  libc("int setxattr(const char *, const char *, const char *, size_t, int)")(
    `${path}/empty`,
    "user.overlay.opaque",
    "y",
    1,
    0,
  );
}

/** Content and every attribute but the times of access and change, as tar sees them. */
export function fingerprint(path) {
  const options = ["--sort=name", "--numeric-owner", "--xattrs", "--pax-option=delete=atime,delete=ctime"];
  return execFileSync("tar", ["-c", ...options, "-C", path, "."], { encoding: "latin1" }).replace(/\0+/g, " ");
}
