/** A block of addresses. An address is its 32 bits as an unsigned number. */
export interface Cidr {
  base: number;
  bits: number;
}

/** Strict: a leading zero means octal to some programs and not to others. */
export function parseAddress(text: string): number | undefined {
  const parts = text.split(".");
  const valid = parts.length === 4 && parts.every((part) => /^(0|[1-9]\d{0,2})$/.test(part) && Number(part) < 256);
  return valid ? parts.reduce((sum, part) => sum * 256 + Number(part), 0) : undefined;
}

export function formatAddress(address: number): string {
  return [24, 16, 8, 0].map((shift) => (address >>> shift) & 0xff).join(".");
}

/** A bare address is a block of one. Bits beyond the prefix are cleared. */
export function parseCidr(text: string): Cidr | undefined {
  const [, written = "", prefix = "32"] = /^([\d.]+)(?:\/(\d\d?))?$/.exec(text) ?? [];
  const [address, bits] = [parseAddress(written), Number(prefix)];
  return address === undefined || bits > 32 ? undefined : { base: address - (address % sizeOf({ bits })), bits };
}

export function formatCidr({ base, bits }: Cidr): string {
  return `${formatAddress(base)}/${bits}`;
}

export function sizeOf({ bits }: Pick<Cidr, "bits">): number {
  return 2 ** (32 - bits);
}

export function single(address: number): Cidr {
  return { base: address, bits: 32 };
}

export function contains(outer: Cidr, inner: Cidr): boolean {
  return inner.bits >= outer.bits && inner.base >= outer.base && inner.base < outer.base + sizeOf(outer);
}

export function overlaps(a: Cidr, b: Cidr): boolean {
  return contains(a, b) || contains(b, a);
}

/**
 * What is not the internet: this host, private, shared and link-local space, protocol assignments, multicast and the
 * reserved rest. The ranges for documentation and benchmarks count as public, since labs and proxies use them as such.
 */
export const NOT_PUBLIC: readonly Cidr[] =
  "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.168.0.0/16 224.0.0.0/3"
    .split(" ")
    .flatMap((text) => parseCidr(text) ?? []);

export function isPrivate(block: Cidr): boolean {
  return NOT_PUBLIC.some((range) => contains(range, block));
}
