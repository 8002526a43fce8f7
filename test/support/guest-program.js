// Runs in a sandbox, as its servers and as its client. Ports: 80 HTTP and WebSocket, 81 TCP, 82 UDP, 83 HTTP on loopback.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { createServer as createHttpServer } from "node:http";
import { connect, createServer } from "node:net";
import { buffer } from "node:stream/consumers";
import { WebSocketServer } from "ws";

const kept = [];
const codeOf = (error) => error.code;

const errands = {
  tcp: (host, port) => buffer(connect({ host, port, signal: AbortSignal.timeout(20_000) })).then(String, codeOf),
  udp: async (host, port) => {
    const socket = createSocket("udp4");
    socket.connect(port, host, () => socket.send("?"));
    const answer = once(socket, "message", { signal: AbortSignal.timeout(20_000) });
    return answer.then(([data]) => `${data}`, codeOf).finally(() => socket.close());
  },
  /** Opens connections, and closes only our direction of each, or only waits for the server to close its own. */
  halfClose: async (host, port, count, ours) => {
    for (let made = 0; made < count; made++) {
      const socket = connect({ host, port, allowHalfOpen: true }).resume();
      kept.push(socket);
      await once(ours ? socket.end() : socket, ours ? "finish" : "end");
    }
    return count;
  },
  host: async (request) => {
    const body = Buffer.from(JSON.stringify(request));
    const length = Buffer.alloc(4);
    length.writeUInt32BE(body.length);
    return JSON.parse((await buffer(connect("/dev/hostler/host.sock").end(Buffer.concat([length, body])))).subarray(4));
  },
};

async function answer(request, response) {
  const { url, method, headers } = request;
  const body = await buffer(request);
  if (url === "/errands") {
    const results = JSON.parse(body).map(([name, ...args]) => errands[name](...args));
    response.end(JSON.stringify(await Promise.all(results)));
  } else if (url === "/redirect") response.writeHead(302, { location: `${body}` }).end();
  else if (url === "/echo") response.end(body);
  else if (url === "/events") response.write("first\n");
  else response.end(JSON.stringify({ url, method, headers, pid: process.pid }));
}

const http = createHttpServer(answer).listen(80);
new WebSocketServer({ server: http }).on("connection", (socket, { url }) => {
  socket.on("message", (data) => socket.send(`${url} ${data}`));
});
createServer((socket) => {
  socket
    .on("error", () => {})
    .on("data", (data) => {
      if (`${data}` === "who") socket.end(socket.remoteAddress.replace("::ffff:", ""));
      else socket.write(data);
    });
}).listen(81);
const udp = createSocket("udp4", (data, { address, port }) =>
  udp.send(`${process.env.HOSTNAME} ${data}`, port, address),
).bind(82);
createHttpServer(answer).listen(83, "127.0.0.1", () => console.log("ready"));
