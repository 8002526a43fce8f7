// Paths that the kernel keeps beneath one directory, whatever happens to their parts meanwhile.
import { closeSync, constants, fstatSync, openSync, readFileSync, type Stats } from "node:fs";
import { errnoOf } from "../wire/errors.js";
import { libc, O_CLOEXEC, O_PATH, syscall } from "./libc.js";

const openat2 = syscall("openat2", 437, "long, const char *, void *, long");
const fchownat = libc("int fchownat(int, const char *, unsigned int, unsigned int, int)");

const RESOLVE_NO_MAGICLINKS = 0x02n;
const RESOLVE_BENEATH = 0x08n;
const AT_EMPTY_PATH = 0x1000;
const ATTEMPTS = 64;

/** Holds on to one inode without opening it for I/O, so pinning a pipe or a device does nothing to it. */
export class Pin implements Disposable {
  private constructor(private readonly fd: number) {}

  static directory(path: string): Pin {
    return new Pin(openSync(path, O_PATH | constants.O_DIRECTORY));
  }

  /** Names the inode itself, for calls that take no descriptor. Valid until the pin is disposed of. */
  get path(): string {
    return `/proc/self/fd/${this.fd}`;
  }

  /** Names one entry of this directory. Safe only with calls that do not follow a final link. */
  entry(name: string | Buffer): Buffer {
    return Buffer.concat([Buffer.from(`${this.path}/`), Buffer.from(name)]);
  }

  /** One entry of this directory; a link stands for itself. */
  child(name: string | Buffer, flags = 0): Pin {
    return new Pin(openSync(this.entry(name), O_PATH | constants.O_NOFOLLOW | flags));
  }

  /** Fails with EXDEV where `path` leads out of this directory or through an absolute link. */
  beneath(path: string, flags = 0): Pin {
    const how = BigUint64Array.of(BigInt(O_PATH | O_CLOEXEC | flags), 0n, RESOLVE_BENEATH | RESOLVE_NO_MAGICLINKS);
    for (let attempt = 1; ; attempt++) {
      try {
        return new Pin(openat2(this.fd, path, how, how.byteLength));
      } catch (error) {
        // A rename anywhere on the host makes the kernel unsure of a `..` in a link.
        if (errnoOf(error) !== "EAGAIN" || attempt === ATTEMPTS) throw error;
      }
    }
  }

  stat(): Stats {
    return fstatSync(this.fd);
  }

  /** Differs from its folder's for a file that is a mount point, also within one filesystem. */
  mountId(): string | undefined {
    return /^mnt_id:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${this.fd}`, "latin1"))?.[1];
  }

  chown(uid: number, gid: number): void {
    fchownat(this.fd, "", uid >>> 0, gid >>> 0, AT_EMPTY_PATH);
  }

  [Symbol.dispose](): void {
    closeSync(this.fd);
  }
}
