import { HostlerError } from "../wire/errors.js";
import { type Cidr, formatCidr, overlaps, parseCidr, sizeOf } from "../wire/ipv4.js";

export const DEFAULT_SUBNET_BITS = 18;
/** The first two blocks of 256 are the router's own. */
const FIRST_SLOT = 512;
/** In this order. The first is where Wrenn's sandboxes are; the later ones are for hosts that route all of 10/8. */
const SEARCHED = ["10.11.0.0/16", "10.192.0.0/11", "172.30.0.0/15", "192.168.192.0/18", "100.112.0.0/13"];

/** A workload's address is the subnet's first plus its slot. Some software mistrusts a last byte of 0 or 255. */
export function slotAfter(slot: number, subnet: Pick<Cidr, "bits">): number {
  const next = slot + 1 >= FIRST_SLOT && slot + 1 < sizeOf(subnet) ? slot + 1 : FIRST_SLOT;
  return [0, 255].includes(next % 256) ? slotAfter(next, subnet) : next;
}

export function isSlot(slot: number, subnet: Pick<Cidr, "bits">): boolean {
  return slot >= FIRST_SLOT && slot < sizeOf(subnet);
}

/** The router's own addresses. */
export class AddressPlan {
  /** Every workload's gateway and name server. */
  readonly gateway: number;
  readonly vethHost: Cidr;
  readonly vethRouter: Cidr;
  /** Belongs to nobody. A packet for it comes back to the router if the host forwards packets at all. */
  readonly echo: number;
  readonly slirpNetwork: Cidr;
  readonly slirpHost: number;
  readonly slirpRouter: Cidr;

  constructor(readonly subnet: Cidr) {
    const { base } = subnet;
    this.gateway = base + 1;
    this.vethHost = { base: base + 5, bits: 30 };
    this.vethRouter = { base: base + 6, bits: 30 };
    this.echo = base + 9;
    this.slirpNetwork = { base: base + 256, bits: 24 };
    this.slirpHost = base + 256 + 2;
    this.slirpRouter = { base: base + 256 + 100, bits: 24 };
  }
}

/** A subnet that none of the host's routes touches, if possible the one from last time. */
export function chooseSubnet(routed: readonly Cidr[], configured: Cidr | undefined, last: Cidr | undefined): Cidr {
  // A default route, or a VPN's two halves of one, says nothing about which addresses are taken.
  const clash = (subnet: Cidr): Cidr | undefined => routed.find((block) => block.bits >= 8 && overlaps(block, subnet));
  const bits = DEFAULT_SUBNET_BITS;
  const candidates = SEARCHED.flatMap((text) => parseCidr(text) ?? []).flatMap((range) =>
    Array.from({ length: 2 ** (bits - range.bits) }, (_, index) => ({
      base: range.base + index * sizeOf({ bits }),
      bits,
    })),
  );
  const chosen = configured ?? [...(last?.bits === bits ? [last] : []), ...candidates].find((subnet) => !clash(subnet));
  if (!chosen) {
    const message = "the host's routes cover every private range that Hostler tries; set [network] subnet";
    throw new HostlerError("conflict", message);
  }
  // The owner may carve a subnet out of a wider route.
  const taken = routed.find((block) => block.bits >= chosen.bits && overlaps(block, chosen));
  if (!taken) return chosen;
  throw new HostlerError("conflict", `the host already routes ${formatCidr(taken)}; set another [network] subnet`);
}
