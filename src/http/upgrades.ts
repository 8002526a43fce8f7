import type { IncomingMessage, Server } from "node:http";
import type { Duplex } from "node:stream";
import type { MemoryBudget } from "../wire/budget.js";
import { openShare } from "./shares.js";

/** Says whether it has taken the connection over. */
export type Upgrader = (request: IncomingMessage, socket: Duplex) => boolean;

/** An offer that is not taken leaves an ordinary request. Some clients offer HTTP/2 with every one that they make. */
export function takeUpgrades(server: Server, budget: MemoryBudget, take: Upgrader): void {
  server.on("upgrade", (request, socket, head) => {
    if (head.length > 0) socket.unshift(head);
    const closeShare = openShare(budget, request, socket);
    if (request.headers.upgrade !== "h2c" && take(request, socket)) return;
    closeShare();
    // Node has let go of the connection by now, so it is handed back, with the request less its offer.
    const kept = Object.entries(request.headersDistinct).filter(([name]) => name !== "upgrade");
    const lines = kept.flatMap(([name, values = []]) => values.map((value) => `${name}: ${value}\r\n`));
    socket.unshift(`${request.method} ${request.url} HTTP/${request.httpVersion}\r\n${lines.join("")}\r\n`, "latin1");
    server.emit("connection", socket);
  });
}
