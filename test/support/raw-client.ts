import { join } from "node:path";
import { decode, encode } from "cborg";
import { onTestFinished } from "vitest";
import { connectUnix } from "../../src/linux/socket-path.js";
import { until } from "../../src/wire/deadline.js";

const STARTS = ["core.exec.request", "core.fs.request", "core.tcp.connect", "hostler.process.attach"];

export function envelope(type, payload, v = 5) {
  return Buffer.from(encode({ v, t: type, p: encode(payload) }));
}

export function openEnvelope(body) {
  const { v, t, p } = decode(body);
  return { v, type: t, payload: decode(p) };
}

export function frame(id, flags, body) {
  const header = Buffer.alloc(9);
  header.writeUInt32BE(5 + body.length, 0);
  header.writeUInt32BE(id, 4);
  header[8] = flags;
  return Buffer.concat([header, body]);
}

/** Speaks the guest protocol without any of the product's own codec, so that the two check each other. */
export class RawClient {
  received = [];
  #pending = Buffer.alloc(0);
  #nextId = 1;

  /** With `hello`, the peer is a relay, which begins with our range of ids. */
  constructor(socket, hello) {
    this.socket = socket.on("error", () => {});
    socket.on("data", (chunk) => {
      this.#pending = Buffer.concat([this.#pending, chunk]);
      if (hello && !this.range) {
        if (this.#pending.length < 8) return;
        this.range = [this.#pending.readUInt32BE(0), this.#pending.readUInt32BE(4)];
        this.#nextId = this.range[0];
        this.#pending = this.#pending.subarray(8);
      }
      while (this.#pending.length >= 4 && this.#pending.length >= 4 + this.#pending.readUInt32BE(0)) {
        const end = 4 + this.#pending.readUInt32BE(0);
        const [id, flags] = [this.#pending.readUInt32BE(4), this.#pending[8]];
        this.received.push({ id, flags, ...openEnvelope(this.#pending.subarray(9, end)) });
        this.#pending = this.#pending.subarray(end);
      }
    });
    onTestFinished(() => void socket.destroy());
  }

  static async relay(agent, sandbox) {
    const client = new RawClient(
      await connectUnix(join(agent.home, "workloads", sandbox.id, "runtime/agent.sock")),
      true,
    );
    client.ready = await client.next(0);
    return client;
  }

  send(id, type, payload, { v = 5, flags = STARTS.includes(type) ? 2 : 0 } = {}) {
    this.socket.write(frame(id, flags, envelope(type, payload, v)));
    return id;
  }

  newId() {
    return this.#nextId++;
  }

  open(type, payload, options) {
    return this.send(this.newId(), type, payload, options);
  }

  next(id) {
    return until({ ms: 60_000, waitingFor: `a frame with id ${id}` }, () => {
      const index = this.received.findIndex((message) => message.id === id);
      return index >= 0 && this.received.splice(index, 1)[0];
    });
  }

  /** Up to and including the terminal frame. */
  async rest(id) {
    const messages = [await this.next(id)];
    while (messages.at(-1).flags !== 1) messages.push(await this.next(id));
    return messages;
  }

  async finish(id) {
    const messages = await this.rest(id);
    const data = (type) =>
      Buffer.concat(messages.filter((message) => message.type === type).map(({ payload }) => payload.data));
    const [stdout, stderr] = [`${data("core.exec.stdout")}`, `${data("core.exec.stderr")}`];
    return { ...messages.at(-1), stdout, stderr, data: data("core.fs.data"), types: messages.map(({ type }) => type) };
  }

  exec(request) {
    return this.finish(this.open("core.exec.request", request));
  }

  sh(script, request = {}) {
    return this.exec({ cmd: "sh", args: ["-c", script], ...request });
  }

  async fs(op) {
    return (await this.finish(this.open("core.fs.request", { op }))).payload;
  }
}
