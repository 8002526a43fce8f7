import { existsSync, lstatSync, mkdirSync, readFileSync, renameSync, unlinkSync, writeFileSync } from "node:fs";
import { asBuffer } from "../wire/bytes.js";
import { unless } from "../wire/errors.js";
import { formatAddress } from "../wire/ipv4.js";
import { MiB } from "../wire/limits.js";

/** By Debian's custom, the address of a machine's own name. */
const OWN_ADDRESS = "127.0.1.1";
const LOOPBACK_HOSTS = ["127.0.0.1\tlocalhost", "::1\tlocalhost ip6-localhost ip6-loopback"];
/** The sandbox still works without these files, so a full disk or a read-only mount does not stop it. */
const TOLERATED = ["ENOSPC", "EROFS", "EBUSY", "EACCES", "EPERM", "EISDIR", "ENOTDIR", "ENOENT", "EEXIST"];

/** The device and inode of each file that we have made. */
const ownFiles = new Map<string, string>();

/** Writes the files by which programs tell this machine from the others of its template. */
export function writeIdentity(hostname: string, entropy: Uint8Array): void {
  if (!existsSync("/etc")) unless(TOLERATED, () => mkdirSync("/etc"));
  const present = readPlain("/etc/hosts");
  const others = present.split("\n").filter((line) => line !== "" && !line.startsWith(OWN_ADDRESS));
  const lines = [...(present.includes("localhost") ? [] : LOOPBACK_HOSTS), ...others, `${OWN_ADDRESS}\t${hostname}\n`];
  replaceFile("/etc/hosts", lines.join("\n"));
  replaceFile("/etc/hostname", `${hostname}\n`);
  replaceFile("/etc/machine-id", `${asBuffer(entropy).toString("hex", 0, 16)}\n`);
}

export function writeResolver(nameServer: number): void {
  if (!existsSync("/etc")) unless(TOLERATED, () => mkdirSync("/etc"));
  replaceFile("/etc/resolv.conf", `nameserver ${formatAddress(nameServer)}\n`);
}

function readPlain(path: string): string {
  const stats = unless(TOLERATED, () => lstatSync(path));
  return stats?.isFile() && stats.size < MiB ? readFileSync(path, "utf8") : "";
}

/** Replaces whatever is at `path`, unless it is a file that the user mounted there. */
export function replaceFile(path: string, content: string): void {
  unless(TOLERATED, () => {
    const old = lstatSync(path, { throwIfNoEntry: false });
    // Overwriting as many bytes touches no metadata, and is several times quicker.
    const inPlace =
      old?.isFile() && old.size === Buffer.byteLength(content) && ownFiles.get(path) === `${old.dev} ${old.ino}`;
    if (inPlace) return writeFileSync(path, content, { flag: "r+" });
    const draft = `${path}.hostler-new`;
    try {
      // Left by a kill, or a link that the image has put there.
      if (lstatSync(draft, { throwIfNoEntry: false })) unlinkSync(draft);
      writeFileSync(draft, content, { flag: "wx", mode: 0o644 });
      // A rename over a file would make ext4 write the new one out at once.
      if (old) unlinkSync(path);
      renameSync(draft, path);
    } catch (error) {
      unlinkSync(draft);
      throw error;
    }
    const made = lstatSync(path);
    ownFiles.set(path, `${made.dev} ${made.ino}`);
  });
}
