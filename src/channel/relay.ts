import { createServer, type Socket } from "node:net";
import { listenUnix } from "../linux/socket-path.js";
import type { GuestChannel } from "./channel.js";
import { RelayClient, type RelayListener } from "./relay-client.js";

/** Serves microsandbox's relay socket at `path`, for as long as `channel` is open. */
export async function serveRelay(path: string, channel: GuestChannel, listener: RelayListener): Promise<void> {
  const sockets = new Set<Socket>();
  const server = createServer((socket) => {
    sockets.add(socket.on("close", () => sockets.delete(socket)));
    new RelayClient(socket, channel, listener);
  });
  const stopListening = await listenUnix(server, path);
  // Running out of descriptors costs one client, not the agent.
  server.on("error", () => {});
  void channel.closed.then(() => {
    stopListening();
    for (const socket of sockets) socket.destroy();
  });
}
