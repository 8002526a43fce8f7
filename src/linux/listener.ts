import { closeSync, rmSync } from "node:fs";
import { libc, O_CLOEXEC } from "./libc.js";
import { withSocketAddress } from "./socket-path.js";

const socket = libc("int socket(int, int, int)");
const bind = libc("int bind(int, void *, unsigned int)");
const listen = libc("int listen(int, int)");

const AF_UNIX = 1;
const SOCK_STREAM = 1;

/**
 * A listening socket to hand to a child. We can connect before the child has started, the child needs no access to
 * the path, and the socket lives as long as the child does.
 */
export function bareListener(path: string): number {
  rmSync(path, { force: true });
  const fd = socket(AF_UNIX, SOCK_STREAM | O_CLOEXEC, 0);
  try {
    withSocketAddress(path, (name) => {
      const address = Buffer.alloc(110);
      address.writeUInt16LE(AF_UNIX, 0);
      address.write(name, 2);
      bind(fd, address, address.length);
    });
    listen(fd, 16);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}
