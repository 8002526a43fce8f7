// The packet filter's side channels: its log of packets, and its memory of connections.
import { unless } from "../wire/errors.js";
import { Ask, attribute, bigEndian, Family, Netlink, nested, readAttributes, u32 } from "./netlink.js";
import { AF_INET } from "./sockets.js";

const Log = { packet: 0x400, configure: 0x401, command: 1, mode: 2, threshold: 5, payload: 9, prefix: 10 };
const [BIND, COPY_PACKET, COPIED_BYTES] = [1, 2, 64];
const Flow = { get: 0x101, remove: 0x102, original: 1, filter: 25, originalFlags: 1 };
const Tuple = { transport: 2, protocol: 1, destinationPort: 3, byProtocol: 1 << 3, byDestinationPort: 1 << 5 };
const PROTOCOLS: Record<number, string> = { 1: "icmp", 6: "tcp", 17: "udp" };
const UDP = 17;

export interface LoggedPacket {
  prefix: string;
  source: number;
  destination: number;
  protocol: string;
  /** Absent where the protocol has no ports. */
  port?: number | undefined;
}

/** Tells of the IPv4 packets that a rule logs to `group`. */
export function watchPacketLog(group: number, logged: (packet: LoggedPacket) => void): void {
  const netlink = new Netlink(Family.netfilter);
  netlink.request(
    Log.configure,
    Ask.plain,
    Buffer.concat([Buffer.of(AF_INET, 0), bigEndian(group, 2)]),
    attribute(Log.command, Buffer.of(BIND)),
    attribute(Log.mode, Buffer.concat([bigEndian(COPIED_BYTES, 4), Buffer.of(COPY_PACKET, 0)])),
    attribute(Log.threshold, bigEndian(1, 4)),
  );
  netlink.listen((type, body) => {
    const attributes = readAttributes(body.subarray(4));
    const packet = attributes.get(Log.payload);
    if (type !== Log.packet || !packet || packet.length < 20) return;
    const protocol = PROTOCOLS[packet.readUInt8(9)] ?? `protocol ${packet.readUInt8(9)}`;
    const portAt = 4 * (packet.readUInt8(0) & 0xf) + 2;
    logged({
      prefix: attributes.get(Log.prefix)?.toString().slice(0, -1) ?? "",
      source: packet.readUInt32BE(12),
      destination: packet.readUInt32BE(16),
      protocol,
      port: ["tcp", "udp"].includes(protocol) && portAt + 2 <= packet.length ? packet.readUInt16BE(portAt) : undefined,
    });
  });
}

/** The connections that the kernel tracks in the namespace in which this was made. */
export class Flows {
  readonly #netlink = new Netlink(Family.netfilter);

  /** A UDP client that never falls silent would otherwise be sent, for ever, to where the port used to lead. */
  forgetUdp(port: number, concerns: (destination: number) => boolean): void {
    const header = u32(AF_INET);
    const transport = [attribute(Tuple.protocol, Buffer.of(UDP)), attribute(Tuple.destinationPort, bigEndian(port, 2))];
    const filter = [
      nested(Flow.original, nested(Tuple.transport, ...transport)),
      nested(Flow.filter, attribute(Flow.originalFlags, u32(Tuple.byProtocol | Tuple.byDestinationPort))),
    ];
    for (const flow of this.#netlink.request(Flow.get, Ask.dump, header, ...filter)) {
      const tuple = readAttributes(flow.subarray(4)).get(Flow.original);
      const destination = readAttributes(readAttributes(tuple).get(1)).get(2);
      if (!tuple || !destination || !concerns(destination.readUInt32BE(0))) continue;
      unless(["ENOENT"], () => this.#netlink.request(Flow.remove, Ask.plain, header, nested(Flow.original, tuple)));
    }
  }
}
