// A TCP relay on loopback, which can tell whether a server had begun to answer when its client left.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";

/** `onAnswer` sees each chunk from the server, and withholds it by returning true. */
export async function relayTo(port, onAnswer = () => false) {
  const exchanges = [];
  const server = createServer((client) => {
    const upstream = connect(port, "127.0.0.1");
    let answer = "";
    exchanges.push(new Promise((resolve) => upstream.on("close", () => resolve(answer))));
    upstream.on("data", (chunk) => {
      answer += chunk.toString("latin1");
      if (!onAnswer(chunk) && client.writable) client.write(chunk);
    });
    client.on("data", (chunk) => upstream.write(chunk));
    // Only half of it is closed, so an answer that was on its way is still seen.
    client.on("close", () => upstream.end());
    upstream.on("close", () => client.destroy());
    for (const socket of [client, upstream]) socket.on("error", () => {});
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  onTestFinished(() => server.close());
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    /** What the server has said on each connection since the last call, once all have closed. */
    answers: () => Promise.all(exchanges.splice(0)),
  };
}
