import { createSocket } from "node:dgram";
import { once } from "node:events";
import { createServer, type Socket } from "node:net";
import { decode, encode, type Packet, RECURSION_AVAILABLE, RECURSION_DESIRED } from "dns-packet";
import { formatAddress, parseAddress } from "../../wire/ipv4.js";
import { type AllowList, allowsName } from "../../wire/network.js";
import { lengthPrefixed, readPrefixed } from "../../wire/prefixed.js";
import type { LinkSpec } from "../protocol.js";
import { DNS_PORT, MOST_DNS_BYTES, type Transport, type Upstream } from "./upstream.js";

const OPCODE = 0x7800;
const [SERVER_FAILURE, NO_SUCH_NAME] = [2, 3];
/** For each workload, so that none can use up what the others need. */
const MOST_AT_ONCE = 64;
const MOST_QUERY_BYTES = 1232;
const TCP_LIFE_MS = 30_000;
/** Programs keep an address for longer than its record says. */
const LEARNT_SECONDS = { least: 3600, most: 86_400 };

export interface NameServerParts {
  upstream: Pick<Upstream, "ask">;
  linkAt(address: number): LinkSpec | undefined;
  /** Opens `targets` to the workload at `address`. */
  learn(address: number, targets: string[], seconds: number): void;
  refused(link: LinkSpec, name: string): void;
}

/** Every workload's resolver. It is also how the names of an allow-list become addresses. */
export class NameServer {
  readonly #busy = new Map<number, number>();

  constructor(private readonly parts: NameServerParts) {}

  async listen(address: number): Promise<void> {
    const udp = createSocket("udp4", (query, sender) => {
      void this.#counted(sender.address, async (source) => {
        const answer = await this.answer(query, source, "udp");
        if (answer) udp.send(answer, sender.port, sender.address);
      });
    });
    const tcp = createServer({ allowHalfOpen: true }, (socket) => {
      socket.on("error", () => {});
      void this.#counted(socket.remoteAddress ?? "", (source) => this.#converse(socket, source)).then(() =>
        socket.destroy(),
      );
    });
    udp.bind(DNS_PORT, formatAddress(address));
    tcp.listen(DNS_PORT, formatAddress(address));
    await Promise.all([udp, tcp].map((server) => once(server, "listening")));
    for (const server of [udp, tcp]) server.on("error", () => {});
  }

  /** Throws for what is no DNS message. */
  async answer(bytes: Buffer, source: number, transport: Transport): Promise<Buffer | undefined> {
    const link = this.parts.linkAt(source);
    const query = link && bytes.length <= MOST_QUERY_BYTES ? decode(bytes) : undefined;
    if (!link || query?.type !== "query" || (query.flags ?? 0) & OPCODE) return undefined;
    if (!link.allow) return (await this.parts.upstream.ask(bytes, transport)) ?? failure(query, SERVER_FAILURE);
    if (isAllowed(link.allow, query)) return this.#resolveAndOpen(query, source, transport);
    this.parts.refused(link, query.questions?.[0]?.name ?? "");
    return failure(query, NO_SUCH_NAME);
  }

  async #resolveAndOpen({ id, questions, ...query }: Packet, source: number, transport: Transport): Promise<Buffer> {
    // Only the question goes out, since the rest of a message could carry anything.
    const bytes = await this.parts.upstream.ask(
      encode({ type: "query", id, questions, flags: RECURSION_DESIRED }),
      transport,
    );
    if (!bytes) return failure({ id, questions, ...query }, SERVER_FAILURE);
    const records = (decode(bytes).answers ?? []).filter((record) => record.type === "A");
    const seconds = Math.max(LEARNT_SECONDS.least, ...records.map((record) => ("ttl" in record && record.ttl) || 0));
    const targets = new Set(records.map((record) => ("data" in record ? String(record.data) : "")));
    this.parts.learn(source, [...targets], Math.min(seconds, LEARNT_SECONDS.most));
    return bytes;
  }

  async #converse(socket: Socket, source: number): Promise<void> {
    const timer = setTimeout(() => socket.destroy(), TCP_LIFE_MS);
    try {
      for await (const query of readPrefixed(socket, 2, MOST_DNS_BYTES)) {
        const answer = await this.answer(query, source, "tcp");
        if (!answer) return;
        await new Promise((sent) => socket.write(lengthPrefixed(answer, 2), sent));
      }
    } finally {
      clearTimeout(timer);
    }
  }

  /** A client learns of a failure by silence, and asks again. */
  async #counted(sender: string, work: (source: number) => Promise<void>): Promise<void> {
    const source = parseAddress(sender) ?? 0;
    const busy = (): number => this.#busy.get(source) ?? 0;
    if (busy() >= MOST_AT_ONCE) return;
    this.#busy.set(source, busy() + 1);
    await work(source).catch(() => {});
    if (busy() > 1) this.#busy.set(source, busy() - 1);
    else this.#busy.delete(source);
  }
}

function isAllowed(list: AllowList, { questions = [] }: Packet): boolean {
  return questions.length === 1 && questions.every(({ name }) => allowsName(list, name));
}

function failure({ id, questions, flags = 0 }: Packet, code: number): Buffer {
  return encode({ type: "response", id, questions, flags: (flags & RECURSION_DESIRED) | RECURSION_AVAILABLE | code });
}
