// What a workload may reach, and how it is reached, as people write it.
import { domainToASCII } from "node:url";
import { excerpt, HostlerError, invalid } from "./errors.js";
import { type Cidr, formatCidr, parseAddress, parseCidr } from "./ipv4.js";
import { limits } from "./limits.js";

export interface AllowList {
  /** Lower-case names. One that starts with `*.` stands for all beneath the rest of it. */
  names: string[];
  ranges: Cidr[];
}

export type NetworkPolicy = { is: "public" } | { is: "none" } | ({ is: "allow" } & AllowList);

export interface Port {
  /** The host's. 0.0.0.0 is all of them. */
  address: string;
  /** 0 until a free one has been picked. */
  hostPort: number;
  guestPort: number;
  protocol: "tcp" | "udp";
}

export const LOOPBACK = "127.0.0.1";
/** Those below are for the machine's owner to publish on. */
export const FIRST_OPEN_PORT = 1024;
export const EVERY_ADDRESS = "0.0.0.0";
const DOMAIN = /^(?=.{1,253}$)([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}$/;
/** No longer text comes down to the 253 characters of a domain. */
const LONGEST_WRITTEN_NAME = 1024;

function quoted(text: string): string {
  return excerpt(text);
}

/** `public`, `none`, or `allow=` and a list with commas. */
export function parsePolicy(text: string): NetworkPolicy {
  if (text === "public" || text === "none") return { is: text };
  if (!text.startsWith("allow=")) throw invalid(`${quoted(text)} is not a network; use public, none or allow=LIST`);
  const entries = new Set(
    text
      .slice("allow=".length)
      .split(/[\s,]+/)
      .filter(Boolean),
  );
  if (entries.size > limits.allowEntries) {
    throw new HostlerError(
      "limit_exceeded",
      `an allow-list holds at most ${limits.allowEntries} entries; use wildcards`,
    );
  }
  const list: AllowList = { names: [], ranges: [] };
  for (const entry of entries) {
    const range = parseCidr(entry);
    if (range) list.ranges.push(range);
    else list.names.push(parseName(entry));
  }
  return { is: "allow", ...list };
}

function parseName(entry: string): string {
  const [, star = "", written = ""] = /^(\*\.)?([^/:?#\\%]*?)\.?$/.exec(entry) ?? [];
  // Punycode takes the square of the length.
  const name = written.length > LONGEST_WRITTEN_NAME ? "" : domainToASCII(written);
  if (DOMAIN.test(name) && !/(^|\.)\d+$/.test(name)) return star + name;
  const advice = /^[\da-f]*:[\da-f]*:/i.test(entry)
    ? "sandboxes have no IPv6, so give an IPv4 range"
    : "give a domain, a wildcard such as *.example.com, an address or a CIDR range, with no scheme or port";
  throw invalid(`cannot allow ${quoted(entry)}; ${advice}`);
}

export function formatPolicy(policy: NetworkPolicy): string {
  return policy.is === "allow" ? `allow=${[...policy.names, ...policy.ranges.map(formatCidr)].join(",")}` : policy.is;
}

export function allowsName({ names }: AllowList, asked: string): boolean {
  const name = asked.toLowerCase();
  return (
    DOMAIN.test(name) && names.some((entry) => (entry[0] === "*" ? name.endsWith(entry.slice(1)) : name === entry))
  );
}

/** Docker's `[ADDRESS:][HOST_PORT:]PORT[/udp]`. Either port may be a range such as 8000-8009. */
export function parsePorts(text: string): Port[] {
  const problem = (what: string): HostlerError => invalid(`cannot publish ${quoted(text)}: ${what}`);
  if (text.startsWith("[")) throw problem("sandboxes have no IPv6, so give an IPv4 address");
  const match = /^(?:(?:([^:]+):)?([\d-]*):)?([\d-]+)(?:\/(tcp|udp))?$/i.exec(text);
  if (!match) throw problem("give [ADDRESS:][HOST_PORT:]PORT, with /udp for UDP");
  const [, written = LOOPBACK, outside = "", inside = "", protocol = "tcp"] = match;
  const address = written === "localhost" ? LOOPBACK : written;
  if (parseAddress(address) === undefined) throw problem(`${quoted(address)} is not an IPv4 address`);

  const expand = (range: string): number[] => {
    const [first = 0, last = first] = /^\d+(-\d+)?$/.test(range) ? range.split("-").map(Number) : [];
    if (first < 1 || last > 0xffff || last < first) throw problem("a port is a number from 1 to 65535");
    requirePortCount(last - first + 1);
    return Array.from({ length: last - first + 1 }, (_, index) => first + index);
  };
  const guestPorts = expand(inside);
  const hostPorts = /^0?$/.test(outside) ? guestPorts.map(() => 0) : expand(outside);
  if (hostPorts.length !== guestPorts.length) throw problem("the two ranges differ in length");
  return guestPorts.map((guestPort, index) => ({
    address,
    hostPort: hostPorts[index] ?? 0,
    guestPort,
    protocol: protocol.toLowerCase() as Port["protocol"],
  }));
}

export function requirePortCount(count: number): void {
  if (count <= limits.publishedPorts) return;
  throw new HostlerError("limit_exceeded", `a workload can publish at most ${limits.publishedPorts} ports`);
}

export function requirePort(port: number): number {
  if (Number.isInteger(port) && port >= 1 && port <= 0xffff) return port;
  throw invalid(`a port is a number from 1 to 65535, not ${port}`);
}

export function formatPort({ address, hostPort, guestPort, protocol }: Port): string {
  return `${address}:${hostPort}:${guestPort}/${protocol}`;
}
