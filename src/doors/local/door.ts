import { createServer, type Socket } from "node:net";
import { join } from "node:path";
import type { Core } from "../../core/parts.js";
import type { OwnDoors, Workload } from "../../core/workload.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { listenUnix } from "../../linux/socket-path.js";
import { HOST_PORT } from "../../wire/lifecycle.js";
import { answerHostBound, serveHostBound } from "./host-bound.js";
import { serveLifecycle } from "./lifecycle.js";
import { serveRelay } from "./relay.js";

const MOST_CONNECTIONS = 256;

type Serve = (core: Core, workload: Workload, socket: Socket, signal: AbortSignal) => Promise<void>;

export async function openOwnDoors(core: Core, workload: Workload): Promise<OwnDoors> {
  const directory = join(core.directory, workload.id, "runtime");
  const sockets = new Set<Socket>();
  const stops: (() => void)[] = [];
  const close = (): void => {
    for (const stop of stops.splice(0)) stop();
    for (const socket of sockets) socket.destroy();
  };
  const open = async (name: string, serve: Serve, allowHalfOpen: boolean): Promise<void> => {
    const server = createServer({ allowHalfOpen }, (socket) => {
      const left = new AbortController();
      sockets.add(socket.on("error", () => {}));
      socket.once("close", () => sockets.delete(socket) && left.abort());
      serve(core, workload, socket, left.signal).catch(() => socket.destroy());
    });
    server.maxConnections = MOST_CONNECTIONS;
    stops.push(await listenUnix(server, join(directory, name)));
    // Running out of descriptors costs one client, not the agent.
    server.on("error", () => {});
  };
  try {
    makeFoldersSync(directory, 0o700);
    await open("agent.sock", serveRelay, false);
    await open("v.sock", serveLifecycle, true);
    await open(`v.sock_${HOST_PORT}`, serveHostBound, true);
  } catch (error) {
    close();
    throw error;
  }
  return { close, answer: async (body) => Buffer.from(JSON.stringify(await answerHostBound(core, workload, body))) };
}
