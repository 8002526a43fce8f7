import { closeSync, existsSync, unlinkSync } from "node:fs";
import { libc, O_CLOEXEC } from "./libc.js";
import { withSocketAddress } from "./socket-path.js";
import { AF_UNIX, bind, listen, SOCK_STREAM, socket } from "./sockets.js";
import { WatchedFd } from "./watched-fd.js";

const accept4 = libc("int accept4(int, void *, void *, int)");

/**
 * A listening socket to hand to a child. We can connect before the child has started, the child needs no access to
 * the path, and the socket lives as long as the child does.
 */
export function bareListener(path: string, backlog = 16): number {
  if (existsSync(path)) unlinkSync(path);
  const fd = socket(AF_UNIX, SOCK_STREAM | O_CLOEXEC, 0);
  try {
    withSocketAddress(path, (name) => {
      const address = Buffer.alloc(110);
      address.writeUInt16LE(AF_UNIX, 0);
      address.write(name, 2);
      bind(fd, address, address.length);
    });
    listen(fd, backlog);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

/** The child's side of a `bareListener`. */
export function acceptForever(listener: number, accepted: (fd: number) => void): void {
  const watched = new WatchedFd(listener, () => {
    const fd = accept4.unchecked(watched.fd, null, null, O_CLOEXEC);
    if (fd >= 0) accepted(fd);
  });
  watched.want("readable", true);
}
