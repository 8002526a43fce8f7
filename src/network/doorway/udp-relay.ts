import type { Admission } from "../../core/network.js";
import { KiB } from "../../wire/limits.js";
import type { Activity } from "./activity.js";
import type { Bounds } from "./bounds.js";
import { belongsToServer, type Datagram } from "./listeners.js";
import { UdpFlows } from "./udp-flows.js";

/** All at once, what was held would overflow the server's receive buffer. */
const BATCH = { datagrams: 32, bytes: 32 * KiB, everyMs: 2 };
/** A2S_INFO, A2S_PLAYER and A2S_RULES, which server lists send to every server all day. */
const QUERIES = [0x54, 0x55, 0x56];

function isQuery(data: Buffer): boolean {
  return data.length > 4 && data.readInt32LE(0) === -1 && QUERIES.includes(data.readUInt8(4));
}

/** Passes on, queues or drops every datagram of a doorway. */
export class UdpRelay {
  #admission: Admission = "refusing";
  readonly #flows: UdpFlows;
  readonly #queue: { datagram: Datagram; expires: number }[] = [];
  #queuedBytes = 0;
  #nextBatch: NodeJS.Timeout | undefined;

  constructor(
    private readonly bounds: Bounds,
    private readonly activity: Activity,
  ) {
    this.#flows = new UdpFlows(bounds);
  }

  get isHolding(): boolean {
    this.#expire();
    return this.#queue.length > 0;
  }

  admit(admission: Admission): void {
    this.#admission = admission;
    clearTimeout(this.#nextBatch);
    if (admission === "open") this.#deliver();
    else if (admission === "refusing") while (this.#shift());
  }

  accept(datagram: Datagram): void {
    if (this.#admission === "refusing") return;
    const isOpen = this.#admission === "open";
    if (isQuery(datagram.data)) {
      if (isOpen) this.#flows.relay(datagram);
      return;
    }
    if (isOpen && this.#queue.length === 0) this.#flows.relay(datagram);
    // Once the server has its port back, we could not reply from it. The game's client sends again.
    else if (!belongsToServer(datagram.port)) this.#enqueue(datagram);
    this.activity.heard();
    if (!isOpen) this.activity.waiting();
  }

  #enqueue(datagram: Datagram): void {
    const { heldBytes, heldDatagrams, heldMs } = this.bounds;
    if (this.#queue.length >= heldDatagrams || this.#queuedBytes + datagram.data.length > heldBytes) return;
    this.#queue.push({ datagram, expires: performance.now() + heldMs });
    this.#queuedBytes += datagram.data.length;
  }

  #shift(): Datagram | undefined {
    const datagram = this.#queue.shift()?.datagram;
    this.#queuedBytes -= datagram?.data.length ?? 0;
    return datagram;
  }

  #expire(): void {
    while (this.#queue[0] && this.#queue[0].expires < performance.now()) this.#shift();
  }

  #deliver(): void {
    this.#expire();
    for (let count = 0, bytes = 0; count < BATCH.datagrams && bytes < BATCH.bytes; count++) {
      const datagram = this.#shift();
      if (!datagram) return;
      this.#flows.relay(datagram);
      bytes += datagram.data.length;
    }
    this.#nextBatch = setTimeout(() => this.#deliver(), BATCH.everyMs);
  }
}
