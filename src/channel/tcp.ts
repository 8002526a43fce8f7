import { Duplex } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { type Deferred, deferred } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import type { GuestChannel } from "./channel.js";
import type { ChannelStream } from "./stream.js";

/** For a server that is just starting. */
const PAUSES_MS = [0, 100, 200];

/** A connection made from inside the guest, so it needs no network and reaches the guest's loopback. */
export async function connectInside(
  channel: GuestChannel,
  hosts: string[],
  port: number,
  signal: AbortSignal,
): Promise<Duplex> {
  for (const pause of PAUSES_MS) {
    if (pause > 0) await sleep(pause, undefined, { signal });
    for (const host of hosts) {
      const stream = channel.request("core.tcp.connect", { host, port }, signal);
      const { type } = await stream.reply().catch((error: unknown) => {
        stream.close();
        throw error;
      });
      if (type === "core.tcp.connected") return new GuestSocket(stream);
      stream.close();
    }
  }
  throw new HostlerError("not_found", `nothing in the sandbox listens on port ${port}; start the server first`);
}

class GuestSocket extends Duplex {
  #wanted: Deferred<void> | undefined;

  constructor(private readonly stream: ChannelStream) {
    super();
    this.#receive().catch((error: Error) => this.destroy(error));
  }

  override _read(): void {
    this.#wanted?.resolve();
  }

  /** If the guest has stopped taking data, what it has sent still counts, and reading tells of the end. */
  override _write(data: Buffer, _encoding: string, done: (error?: Error) => void): void {
    if (data.length === 0) done();
    else this.stream.sendData("core.tcp.data", data).then(() => done(), done);
  }

  override _final(done: () => void): void {
    this.stream.send("core.tcp.eof", {});
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.stream.close();
    this.#wanted?.resolve();
    done(error);
  }

  async #receive(): Promise<void> {
    while (!this.destroyed) {
      const { type, payload } = await this.stream.next();
      if (type === "core.tcp.failed") throw new HostlerError("sandbox_unresponsive", payload.error.slice(0, 200));
      if (type === "core.tcp.eof" || type === "core.tcp.closed") return void this.push(null);
      if (type !== "core.tcp.data" || payload.data.length === 0) continue;
      this.#wanted = deferred();
      if (!this.push(payload.data)) await this.#wanted.promise;
    }
  }
}
