// Stand-ins for the RCON of each game. They share no code with the client.
import { once } from "node:events";
import { createServer as createHttpServer } from "node:http";
import { createServer } from "node:net";
import { WebSocketServer } from "ws";

export const RCON_PASSWORD = "s3cret-Rcon.pw";
/** What `answer` returns to close the connection, or to say nothing. */
export const HANG_UP = Symbol("hang up");
const SILENCE = Symbol("silence");

/** `repeat <count> <text>` gives a long reply, and `nothing` none. */
function defaultAnswer(command) {
  const [, count, text] = /^repeat (\d+) (.+)$/s.exec(command) ?? [];
  if (count) return text.repeat(Number(count));
  return { nothing: "", "hang up": HANG_UP, silence: SILENCE }[command] ?? `ran ${command}`;
}

export function packet(id, type, body = "", overstatedBy = 0) {
  const head = new Int32Array([Buffer.byteLength(body) + 10 + overstatedBy, id, type]);
  return Buffer.concat([Buffer.from(head.buffer), Buffer.from(body), Buffer.alloc(2)]);
}

function pieces(whole) {
  const count = Math.max(1, Math.ceil(whole.length / 4096));
  return Array.from({ length: count }, (_, index) => whole.slice(index * 4096, (index + 1) * 4096));
}

const split = (id, text, type = 0) => pieces(Buffer.from(text)).map((body) => packet(id, type, body));

const games = {
  valve: {
    login: (id) => [packet(id, 0), packet(id, 2)],
    sentinel: (id) => [packet(id, 0), packet(id, 0, Buffer.from([0, 1, 0, 0]))],
  },
  conan: { login: () => [packet(0, 2, "Authenticated.")], reply: (_, text) => split(0, text, 2) },
  soulmask: {},
  minecraft: {
    reply: (id, text) => pieces(text).map((body) => packet(id, 0, body)),
    sentinel: (id) => [packet(id, 0, "Unknown request 0")],
  },
  palworld: { reply: (_, text) => [packet(0, 0, text, Buffer.byteLength(text) - text.length)] },
  ark: {
    reply: (id, text) => [packet(0, 0, "Keep Alive"), packet(id, 0, text || "Server received, But no response!! \n ")],
  },
  factorio: { reply: (id, text) => [packet(id, 0, `${text}\n`)] },
  rust: { reply: (id, text) => [packet(0, 4, "a log line"), ...split(id, text), packet(-1, 0)] },
};

async function listen(server, seen, { port, ...settings }) {
  const sockets = new Set();
  server.on("connection", (socket) => {
    seen.connections++;
    sockets.add(socket.on("error", () => {}).on("close", () => sockets.delete(socket)));
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  const hangUp = () => Promise.all([...sockets].map((socket) => once(socket.end(), "close").catch(() => {})));
  const close = async () => {
    for (const socket of sockets) socket.destroy();
    await new Promise((done) => server.close(done));
  };
  return Object.assign(seen, {
    settings: { ...settings, port: server.address().port },
    open: () => sockets.size,
    hangUp,
    close,
    [Symbol.asyncDispose]: close,
  });
}

/** Gives `{ settings, commands, connections, sentinels, open(), hangUp(), close() }`. `quirks` overrides the game's. */
export function sourceRconServer({
  dialect = "valve",
  password = RCON_PASSWORD,
  port = 0,
  answer = defaultAnswer,
  quirks = {},
} = {}) {
  const usual = { login: (id) => [packet(id, 2)], refuse: () => [packet(-1, 2)], reply: split, sentinel: () => [] };
  const game = { ...usual, ...games[dialect], ...quirks };
  const seen = { commands: [], connections: 0, sentinels: 0 };
  const server = createServer({ noDelay: true }, (socket) => {
    let held = Buffer.alloc(0);
    let admitted = false;
    let turn = Promise.resolve();
    const respond = async (id, type, body) => {
      if (type === 3) admitted = body === password;
      if (!admitted) return game.refuse();
      if (type === 3) return game.login(id);
      if (type === 0) {
        seen.sentinels++;
        return game.sentinel(id);
      }
      seen.commands.push(body);
      const text = await answer(body);
      if (text === HANG_UP) socket.destroy();
      return typeof text === "string" ? game.reply(id, text) : [];
    };
    socket.on("data", (chunk) => {
      if (dialect === "minecraft" && (chunk.length > 1460 || chunk.readInt32LE() + 4 !== chunk.length))
        socket.destroy();
      held = Buffer.concat([held, chunk]);
      while (held.length >= 4 && held.length >= held.readInt32LE() + 4) {
        const end = held.readInt32LE() + 4;
        if (end < 14) return socket.destroy();
        const request = [held.readInt32LE(4), held.readInt32LE(8), held.toString("utf8", 12, end - 2)];
        held = held.subarray(end);
        turn = turn.then(async () => socket.write(Buffer.concat(await respond(...request))));
      }
    });
  });
  return listen(server, seen, { kind: "source", dialect, password, port });
}

/** The same for Rust. An answer may be a list of frames. `serverinfo` is answered, and left out of `commands`. */
export function webRconServer({ password = RCON_PASSWORD, port = 0, answer = defaultAnswer, marks = true } = {}) {
  const seen = { commands: [], connections: 0 };
  const upgrades = new WebSocketServer({ noServer: true });
  const serve = (client) => {
    const say = (Identifier, Message) =>
      client.send(JSON.stringify({ Message, Identifier, Type: "Generic", Stacktrace: "" }, null, 2));
    const respond = async ({ Identifier, Message }) => {
      if (Message === "serverinfo") return marks && say(Identifier, '{ "Players": 0 }');
      seen.commands.push(Message);
      const reply = await answer(Message);
      if (reply === HANG_UP) return client.terminate();
      if (reply === SILENCE) return new Promise(() => {});
      say(0, "a console line");
      for (const text of [reply].flat().filter(Boolean)) {
        say(Identifier, text);
        say(-1, "some chat");
      }
    };
    let turn = Promise.resolve();
    client
      .on("error", () => {})
      .on("message", (data) => {
        turn = turn.then(() => respond(JSON.parse(data)));
      });
  };
  const server = createHttpServer().on("upgrade", (request, socket, head) => {
    if (request.url === `/${password}`) upgrades.handleUpgrade(request, socket, head, serve);
    else socket.end(Buffer.from([0x88, 0x02, 0x03, 0xe8]));
  });
  return listen(server, seen, { kind: "webrcon", dialect: "rust", password, port });
}
