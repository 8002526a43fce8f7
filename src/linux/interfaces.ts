// Interfaces, addresses, routes and neighbours. The `ip` tool would cost a process a step, and guests need not have it.
import { readFileSync, writeFileSync } from "node:fs";
import { unless } from "../wire/errors.js";
import type { Cidr } from "../wire/ipv4.js";
import { Ask, attribute, bigEndian, Family, Netlink, nested, readAttributes, u32 } from "./netlink.js";
import { AF_INET } from "./sockets.js";

const Link = { add: 16, remove: 17, get: 18, mac: 1, name: 3, info: 18, namespace: 28, kind: 1, data: 2, peer: 1 };
const OperationalState = { attribute: 16, up: 6 };
const Address = { add: 20, remove: 21, address: 1, local: 2, broadcasts: 0x10 };
const Route = { add: 24, remove: 25, get: 26, destination: 1, link: 4, gateway: 5, main: 254, local: 255, onLink: 4 };
const RouteType = { unicast: 1, local: 2, unreachable: 7 };
const Neighbour = { add: 28, remove: 29, get: 30, address: 1, mac: 2, permanent: 0x80, broadcasts: 0x4 };
/** Group 24, on which the kernel announces each interface's IPv4 settings when they are made or changed. */
const SETTINGS_BROADCASTS = 1 << 23;
const Table = {
  set: 67,
  name: 1,
  parameters: 6,
  link: 1,
  retryMs: 5,
  asks: 9,
  unicasts: 10,
  multicasts: 11,
  bytes: 16,
};
const [UP, NO_ARP, SCOPE_LINK, SCOPE_NOWHERE, PROTOCOL_STATIC] = [0x1, 0x80, 253, 255, 4];

/** `name` is a path beneath /proc/sys/net, in this thread's namespace. One that the kernel lacks is left out. */
export function setNetworkOption(name: string, value: number): void {
  unless(["ENOENT"], () => writeFileSync(`/proc/sys/net/${name}`, `${value}`));
}

export function readNetworkOption(name: string): number | undefined {
  return unless(["ENOENT"], () => Number(readFileSync(`/proc/sys/net/${name}`, "latin1")));
}

function linkHeader(index: number, flags = 0): Buffer {
  return Buffer.from(Uint32Array.of(0, index, flags, flags).buffer);
}

function macAttribute(type: number, mac: string | undefined): Buffer[] {
  return mac ? [attribute(type, Buffer.from(mac.replaceAll(":", ""), "hex"))] : [];
}

function addressAttribute(type: number, address: number | undefined): Buffer[] {
  return address === undefined ? [] : [attribute(type, bigEndian(address, 4))];
}

function routeHeader(bits: number, table: number, protocol = 0, scope = 0, type = 0, flags = 0): Buffer {
  return Buffer.concat([Buffer.of(AF_INET, bits, 0, 0, table, protocol, scope, type), u32(flags)]);
}

/** The network of the namespace that the thread was in when it made this. */
export class Interfaces {
  readonly #netlink = new Netlink(Family.route);

  indexOf(name: string): number | undefined {
    return this.#describe(name)?.readUInt32LE(4);
  }

  links(): { index: number; name: string }[] {
    return this.#netlink.request(Link.get, Ask.dump, linkHeader(0)).map((link) => ({
      index: link.readUInt32LE(4),
      name: readAttributes(link.subarray(16)).get(Link.name)?.toString().slice(0, -1) ?? "",
    }));
  }

  names(): string[] {
    return this.links().map(({ name }) => name);
  }

  /** A cable from here to the namespace behind a descriptor. Both ends are down. */
  addVeth(name: string, peer: { name: string; namespace: number; mac?: string }): void {
    const far = [attribute(Link.name, peer.name), attribute(Link.namespace, u32(peer.namespace))];
    const described = attribute(Link.peer, Buffer.concat([linkHeader(0), ...far, ...macAttribute(Link.mac, peer.mac)]));
    const info = nested(Link.info, attribute(Link.kind, "veth"), nested(Link.data, described));
    this.#netlink.request(Link.add, Ask.create, linkHeader(0), attribute(Link.name, name), info);
  }

  /** Returns its index. Without ARP, it sends every frame to its own hardware address. */
  bringUp(name: string, { mac, arp = true }: { mac?: string; arp?: boolean } = {}): number {
    const link = this.#describe(name);
    // Setting the address that it has would still make it forget its neighbours.
    const has = readAttributes(link?.subarray(16)).get(Link.mac)?.toString("hex") === mac?.replaceAll(":", "");
    const changes = [attribute(Link.name, name), ...macAttribute(Link.mac, has ? undefined : mac)];
    this.#netlink.request(Link.add, Ask.plain, linkHeader(0, UP | (arp ? 0 : NO_ARP)), ...changes);
    return link?.readUInt32LE(4) ?? 0;
  }

  /** The kernel notices a carrier in the background, up to a second later. Until then it drops what is sent. */
  canSend(name: string): boolean {
    const state = readAttributes(this.#describe(name)?.subarray(16)).get(OperationalState.attribute);
    return state?.[0] === OperationalState.up;
  }

  remove(name: string): void {
    unless(["ENODEV"], () => this.#netlink.request(Link.remove, Ask.plain, linkHeader(0), attribute(Link.name, name)));
  }

  /** The same on the thread pool, since it takes the kernel tens of milliseconds. */
  removeSlowly(index: number): Promise<void> {
    return this.#netlink.tell(Link.remove, linkHeader(index));
  }

  addAddress(link: number, { base, bits }: Cidr): void {
    const addresses = [Address.local, Address.address].flatMap((type) => addressAttribute(type, base));
    this.#netlink.request(Address.add, Ask.replace, Buffer.of(AF_INET, bits, 0, 0), u32(link), ...addresses);
  }

  /** Removes its first address, and with the last one its routes. False if it had none. */
  removeAddress(link: number): boolean {
    const ask = (): Buffer[] => this.#netlink.request(Address.remove, Ask.plain, u32(AF_INET), u32(link));
    return unless(["EADDRNOTAVAIL"], ask) !== undefined;
  }

  /** With no `way`, the block is unreachable. With `exclusive`, a route that is there already is EEXIST. */
  setRoute({ base, bits }: Cidr, way?: { link: number; gateway?: number }, exclusive = false): void {
    const [scope, flags] = way?.gateway === undefined ? [way ? SCOPE_LINK : 0, 0] : [0, Route.onLink];
    this.#netlink.request(
      Route.add,
      exclusive ? Ask.create : Ask.replace,
      routeHeader(bits, Route.main, PROTOCOL_STATIC, scope, way ? RouteType.unicast : RouteType.unreachable, flags),
      ...addressAttribute(Route.destination, base),
      ...addressAttribute(Route.gateway, way?.gateway),
      ...(way ? [attribute(Route.link, u32(way.link))] : []),
    );
  }

  removeRoute({ base, bits }: Cidr): void {
    const body = [routeHeader(bits, Route.main, 0, SCOPE_NOWHERE), ...addressAttribute(Route.destination, base)];
    unless(["ESRCH"], () => this.#netlink.request(Route.remove, Ask.plain, ...body));
  }

  /** Where the routes of every table lead. */
  routed(): Cidr[] {
    return this.#destinations(routeHeader(0, 0));
  }

  ownAddresses(): Cidr[] {
    return unless(["ENOENT"], () => this.#destinations(routeHeader(0, Route.local, 0, 0, RouteType.local))) ?? [];
  }

  /** Also sends on whatever has been waiting for that neighbour. */
  setNeighbour(link: number, address: number, mac: string): void {
    const attributes = [...addressAttribute(Neighbour.address, address), ...macAttribute(Neighbour.mac, mac)];
    this.#netlink.request(Neighbour.add, Ask.replace, u32(AF_INET), u32(link), u32(Neighbour.permanent), ...attributes);
  }

  /**
   * Forgets a neighbour, and has the kernel ask `watchNeighbours` for it each second, in place of the wire. Meanwhile
   * the kernel keeps the packets for it, up to `bytes` of its own memory and for up to `seconds`.
   */
  withholdNeighbour(link: number, address: number, { bytes, seconds }: { bytes: number; seconds: number }): void {
    const numbers = [
      [Table.link, link],
      [Table.asks, seconds],
      [Table.unicasts, 0],
      [Table.multicasts, 0],
      [Table.bytes, bytes],
    ].map(([type = 0, value = 0]) => attribute(type, u32(value)));
    const parameters = nested(
      Table.parameters,
      ...numbers,
      attribute(Table.retryMs, Buffer.concat([u32(1000), u32(0)])),
    );
    this.#netlink.request(Table.set, Ask.plain, u32(AF_INET), attribute(Table.name, "arp_cache"), parameters);
    const body = [u32(AF_INET), u32(link), u32(0), ...addressAttribute(Neighbour.address, address)];
    const [known] = unless(["ENOENT"], () => this.#netlink.request(Neighbour.get, Ask.plain, ...body)) ?? [];
    // One that is withheld already has packets waiting, which would go with it.
    if (known?.readUInt16LE(8) === Neighbour.permanent) this.#netlink.request(Neighbour.remove, Ask.plain, ...body);
  }

  close(): void {
    this.#netlink.close();
  }

  #describe(name: string): Buffer | undefined {
    const ask = (): Buffer[] => this.#netlink.request(Link.get, Ask.plain, linkHeader(0), attribute(Link.name, name));
    return unless(["ENODEV"], ask)?.[0];
  }

  #destinations(filter: Buffer): Cidr[] {
    return this.#netlink.request(Route.get, Ask.dump, filter).map((route) => ({
      base: readAttributes(route.subarray(12)).get(Route.destination)?.readUInt32BE(0) ?? 0,
      bits: route.readUInt8(1),
    }));
  }
}

/** Tells of each address whose neighbour is withheld and has packets waiting. */
export function watchNeighbours(wanted: (address: number) => void): void {
  new Netlink(Family.route, Neighbour.broadcasts).listen((type, body) => {
    const address = type === Neighbour.get && readAttributes(body.subarray(12)).get(Neighbour.address);
    if (address && address.length === 4) wanted(address.readUInt32BE(0));
  });
}

export function watchAddresses(changed: () => void): void {
  new Netlink(Family.route, Address.broadcasts).listen(changed);
}

/** Tells of each new interface, and of each change to a forwarding setting. */
export function watchForwarding(changed: () => void): void {
  new Netlink(Family.route, SETTINGS_BROADCASTS).listen(changed);
}
