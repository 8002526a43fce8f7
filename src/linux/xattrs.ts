// Extended attributes. A key is a name in the `user.` namespace, without that prefix.
import { unless } from "../wire/errors.js";
import { KiB } from "../wire/limits.js";
import { libc } from "./libc.js";

const flistxattr = libc("long flistxattr(int, void *, size_t)");
const listxattr = libc("long listxattr(void *, void *, size_t)");
const getxattr = libc("long getxattr(void *, const char *, void *, size_t)");
const fsetxattr = libc("int fsetxattr(int, const char *, void *, size_t, int)");
const fremovexattr = libc("int fremovexattr(int, const char *)");

const NAMESPACE = "user.";
let scratch: Buffer | undefined;

/** The kernel's limit for a list of names, and for a value. */
function buffer(): Buffer {
  scratch ??= Buffer.allocUnsafeSlow(64 * KiB);
  return scratch;
}

function keysIn(length: number): string[] {
  const names = length > 0 ? buffer().toString("utf8", 0, length).split("\0") : [];
  return names.filter((name) => name.startsWith(NAMESPACE)).map((name) => name.slice(NAMESPACE.length));
}

/** As many as fit in `mostBytes`. A file that is gone, or whose filesystem has none, gives none. */
export function readXattrs(path: string | Buffer, mostBytes: number): { key: string; value: string }[] {
  const terminated = Buffer.concat([Buffer.from(path), Buffer.of(0)]);
  let room = mostBytes;
  return keysIn(listxattr.unchecked(terminated, buffer(), buffer().length)).flatMap((key) => {
    const length = getxattr.unchecked(terminated, NAMESPACE + key, buffer(), buffer().length);
    if (length < 0 || key.length + length > room) return [];
    room -= key.length + length;
    return { key, value: buffer().toString("utf8", 0, length) };
  });
}

export function setXattr(fd: number, key: string, value: string): void {
  const bytes = Buffer.from(value);
  fsetxattr(fd, NAMESPACE + key, bytes, bytes.length, 0);
}

export function removeXattrs(fd: number, prefix: string): void {
  for (const key of keysIn(flistxattr.unchecked(fd, buffer(), buffer().length))) {
    if (key.startsWith(prefix)) unless(["ENODATA"], () => fremovexattr(fd, NAMESPACE + key));
  }
}

/** All that we may read and set, access lists included. Capabilities are not given to new content, as a write drops them. */
export function copyXattrs(from: string, fd: number): void {
  const path = Buffer.from(`${from}\0`);
  const listed = listxattr.unchecked(path, buffer(), buffer().length);
  const names =
    listed > 0
      ? buffer()
          .toString("utf8", 0, listed - 1)
          .split("\0")
      : [];
  for (const name of names) {
    const length = name === "security.capability" ? -1 : getxattr.unchecked(path, name, buffer(), buffer().length);
    if (length >= 0) unless(["EPERM", "EACCES", "ENOTSUP", "EINVAL"], () => fsetxattr(fd, name, buffer(), length, 0));
  }
}
