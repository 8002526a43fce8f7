import { createServer } from "node:net";
import { join } from "node:path";
import { Duplex } from "node:stream";
import { GuestChannel } from "../../src/channel/channel.js";
import { listenUnix } from "../../src/linux/socket-path.js";
import { deferred } from "../../src/wire/deadline.js";
import { writeAll } from "../../src/wire/envelopes.js";
import { FrameSplitter } from "../../src/wire/frames.js";
import { catalogue } from "../../src/wire/messages.js";
import { PAYLOADS } from "../fuzz/samples.js";
import { envelope, frame, openEnvelope } from "../support/raw-client.js";

export function message(id, type, payload = PAYLOADS[type]) {
  return frame(id, catalogue[type]?.flags ?? 0, envelope(type, payload));
}

export const times = (count, bytes) => Buffer.alloc(count * bytes.length, bytes);

/** Takes the place of a guest agent. It says that it is ready, and from then on what the test has it say. */
export class StandInGuest {
  /** By the type of a message from the host, or by the name of a file operation. */
  on = {};
  /** The ids of the streams that the host has abandoned. */
  cancelled = new Set();

  constructor(link) {
    this.link = link.on("error", () => {});
    const splitter = new FrameSplitter({ frame: (each) => this.#receive(each) });
    link.on("data", (chunk) => splitter.push(chunk));
    this.send(0, "core.ready");
  }

  /** With a channel of this process at its other end. A write waits for the reader, as on a socket. */
  static async inMemory() {
    const end = (other) =>
      new Duplex({
        read() {
          const { waiting } = this;
          this.waiting = undefined;
          waiting?.();
        },
        write(chunk, _encoding, done) {
          if (other().push(chunk)) done();
          else other().waiting = done;
        },
        final: (done) => done(void other().push(null)),
      });
    const [near, far] = [end(() => far), end(() => near)];
    return { guest: new StandInGuest(far), channel: await GuestChannel.open(near), near };
  }

  /** Inside a real container of `agent`, which finds it at the guest's socket when it resumes. */
  static async inside(agent) {
    const [sandbox, met] = [await agent.hostler.create({ network: "none" }), deferred()];
    await sandbox.pause();
    const server = createServer((socket) => met.resolve(new StandInGuest(socket)));
    const stop = await listenUnix(server, join(agent.machineOf(sandbox.id).path, "guest.sock"));
    await sandbox.resume().finally(stop);
    return { sandbox, guest: await met.promise };
  }

  send(id, type, payload) {
    this.link.write(message(id, type, payload));
  }

  /** Writes `bytes` again and again, as fast as they are taken, for as long as `wanted()`. */
  async flood(bytes, wanted) {
    while (wanted() && !this.link.destroyed) {
      await writeAll(this.link, [bytes]);
      await new Promise(setImmediate);
    }
  }

  /** Until the host abandons that stream. */
  floodStream(id, bytes) {
    return this.flood(bytes, () => !this.cancelled.has(id));
  }

  #receive({ id, flags, raw }) {
    const { type, payload } = openEnvelope(raw.subarray(9));
    const [operation] = Object.keys(payload?.op ?? {});
    const answer = this.on[operation] ?? this.on[type] ?? (flags === 2 ? this.on.request : undefined);
    if (type === "hostler.cancel") this.cancelled.add(id);
    if (answer) answer(id, payload, type);
    else if (/^(Open|CloseHandle)/.test(operation)) this.send(id, "core.fs.response");
    else if (flags === 2 && type.startsWith("hostler.")) this.send(id, "hostler.reply");
  }
}
