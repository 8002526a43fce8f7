// A Unix socket's address holds 107 bytes. Longer paths are reached through a descriptor of their directory.
import { once } from "node:events";
import { chmodSync, closeSync, constants, openSync, rmSync } from "node:fs";
import { type Server, Socket } from "node:net";
import { basename, dirname } from "node:path";

const ADDRESS_BYTES = 107;

/** Calls `use` with an address for `path` that fits, and is valid only during the call. */
export function withSocketAddress<T>(path: string, use: (address: string) => T): T {
  if (Buffer.byteLength(path) <= ADDRESS_BYTES) return use(path);
  const directory = openSync(dirname(path), constants.O_RDONLY | constants.O_DIRECTORY);
  try {
    return use(`/proc/self/fd/${directory}/${basename(path)}`);
  } finally {
    closeSync(directory);
  }
}

/** Starts to connect. Every failure arrives as the socket's `error` event. */
export function dialUnix(path: string, socket = new Socket()): Socket {
  try {
    return withSocketAddress(path, (address) => socket.connect({ path: address }));
  } catch (error) {
    return socket.destroy(error as Error);
  }
}

/** A Unix socket answers at once, so this cannot hang. */
export async function connectUnix(path: string, socket = new Socket()): Promise<Socket> {
  await once(dialUnix(path, socket), "connect");
  return socket;
}

/** Listens for the owner alone, in place of a stale socket. Returns the way to stop. */
export async function listenUnix(server: Server, path: string): Promise<() => void> {
  rmSync(path, { force: true });
  // Node unlinks the address when the server closes, so a descriptor in it must stay ours until then.
  const fits = Buffer.byteLength(path) <= ADDRESS_BYTES;
  const directory = fits ? undefined : openSync(dirname(path), constants.O_RDONLY | constants.O_DIRECTORY);
  const stop = (): void => {
    server.close();
    if (directory !== undefined) closeSync(directory);
  };
  try {
    server.listen({ path: fits ? path : `/proc/self/fd/${directory}/${basename(path)}`, backlog: 1024 });
    await once(server, "listening");
    chmodSync(path, 0o600);
    return stop;
  } catch (error) {
    stop();
    throw error;
  }
}
