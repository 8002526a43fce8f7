// Servers and players on the loopback, each closed when its test ends.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";

const HERE = "127.0.0.1";
export const QUERY = Buffer.from("\xff\xff\xff\xffTSource Engine Query\0", "latin1");

/** Below the ports that the kernel hands out. Each test file has its own range. */
export function portsFrom(next) {
  return (protocol, same = false) => {
    next += 2;
    return { address: HERE, hostPort: next, guestPort: same ? next : next + 1, protocol };
  };
}

export async function tcpServer(port, serve = (socket) => socket.pipe(socket), host = HERE) {
  const sockets = [];
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    sockets.push(socket.on("error", () => {}));
    serve(socket);
  });
  await once(server.listen(port, host), "listening");
  const close = () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  onTestFinished(close);
  return { sockets, close };
}

export function tcpPlayer(port, text = "") {
  const socket = connect({ host: HERE, port, allowHalfOpen: true });
  const player = { socket, heard: "", fate: undefined };
  socket.on("data", (data) => (player.heard += data));
  socket.on("end", () => (player.fate ??= "ended")).on("error", (error) => (player.fate = error.code));
  if (text) socket.write(text);
  onTestFinished(() => void socket.destroy());
  return player;
}

export async function udpPeer(port = 0, echoes = false) {
  const [heard, senders] = [[], []];
  const socket = createSocket("udp4", (data, from) => {
    heard.push(data.toString("latin1"));
    senders.push(from.port);
    if (echoes) socket.send(data, from.port, from.address);
  });
  onTestFinished(() => void socket.close());
  await once(socket.bind(port, HERE), "listening");
  return { heard, senders, send: (data, to) => new Promise((sent) => socket.send(data, to, HERE, sent)) };
}
