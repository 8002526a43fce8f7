// The router's packet filter. It is in a namespace that neither a workload nor the host's own firewall can touch.
import type { Traffic } from "../../core/network.js";
import { elements, type Nftables } from "../../linux/nftables.js";
import {
  type Cidr,
  contains,
  formatAddress,
  formatCidr,
  isPrivate,
  NOT_PUBLIC,
  parseAddress,
} from "../../wire/ipv4.js";
import { limits } from "../../wire/limits.js";
import type { AllowList, Port } from "../../wire/network.js";
import type { AddressPlan } from "../address-plan.js";
import { GUEST_API_PORT } from "../protocol.js";

export const LOG_GROUP = 1;
/** The names of the router's devices. Those of workloads begin with this, and no other does. */
export const [WORKLOAD_PREFIX, VETH_UPLINK, SLIRP_UPLINK] = ["w", "uplink", "slirp"];
/** Published ports come in through these, and no other traffic goes out from them. */
export const RELAY_PORTS = { first: 1024, count: 20_000 };
const TABLE = "ip hostler";
const MOST_LEARNT_ADDRESSES = 4096;

function ruleset(plan: AddressPlan): string {
  const workloads = `"${WORKLOAD_PREFIX}*"`;
  return `table ${TABLE} {
    set private { type ipv4_addr; flags interval; elements = { ${NOT_PUBLIC.map(formatCidr).join(", ")} }; }
    set host { type ipv4_addr; flags interval; auto-merge; }
    set refusing { type ipv4_addr; }
    set published { type ipv4_addr . inet_proto . inet_service; }
    map relayed { type inet_proto . inet_service : ipv4_addr . inet_service; }
    map restricted { type ipv4_addr : verdict; }
    set visits { type ipv4_addr; flags dynamic, timeout; timeout 1h; size 65535; }
    set logged { type ipv4_addr; flags dynamic, timeout; timeout 10s; size 65535; }
    set connections { type ipv4_addr; flags dynamic; size 65535; }

    chain rebuff {
      meta l4proto tcp reject with tcp reset
      reject
    }
    chain refuse {
      update @logged { ip saddr limit rate 20/second burst 40 packets } log group ${LOG_GROUP} prefix "refused"
      goto rebuff
    }
    chain crowded {
      update @logged { ip saddr limit rate 20/second burst 40 packets } log group ${LOG_GROUP} prefix "crowded"
      goto rebuff
    }

    chain outbound {
      ct state established, related accept
      ct state invalid drop
      ip daddr ${formatCidr(plan.subnet)} goto refuse
      ip daddr @host goto refuse
      add @connections { ip saddr ct count over ${limits.outboundConnections} } goto crowded
      ip saddr vmap @restricted
      ip daddr @private goto refuse
      accept
    }
    chain visit {
      ct state new ip daddr @refusing goto rebuff
      update @visits { ip daddr counter }
      accept
    }
    chain inbound {
      ct direction reply accept
      ct state related accept
      ip saddr ${formatAddress(plan.vethHost.base)} goto visit
      ip daddr . meta l4proto . th dport @published goto visit
    }
    chain forward {
      type filter hook forward priority filter; policy drop;
      iifname ${workloads} goto outbound
      oifname ${workloads} goto inbound
      goto rebuff
    }
    chain input {
      type filter hook input priority filter; policy drop;
      iifname != ${workloads} goto rebuff
      ip daddr ${formatAddress(plan.gateway)} meta l4proto { tcp, udp } th dport 53 accept
      ip daddr ${formatAddress(plan.gateway)} tcp dport ${GUEST_API_PORT} accept
      goto refuse
    }

    chain echoes {
      type filter hook prerouting priority raw;
      iifname "${VETH_UPLINK}" ip daddr ${formatAddress(plan.echo)} log group ${LOG_GROUP} prefix "echo" drop
    }
    chain relay {
      type nat hook prerouting priority dstnat;
      iifname "${SLIRP_UPLINK}" dnat ip to meta l4proto . th dport map @relayed
    }
    chain disguise {
      type nat hook postrouting priority srcnat;
      oifname "${SLIRP_UPLINK}" meta l4proto { tcp, udp } masquerade to :${RELAY_PORTS.first + RELAY_PORTS.count}-65535
      oifname "${SLIRP_UPLINK}" masquerade
    }
  }`;
}

export class Rules {
  /** Replaces whatever an earlier router left. Nothing may be forwarded until every allow-list is back. */
  constructor(
    private readonly nft: Nftables,
    plan: AddressPlan,
  ) {
    nft.run(`add table ${TABLE}`, `delete table ${TABLE}`, ruleset(plan));
  }

  setHostAddresses(blocks: Cidr[]): void {
    this.nft.run(`flush set ${TABLE} host`, ...elements("add", `${TABLE} host`, blocks.map(formatCidr)));
  }

  setRefusing(address: number, refusing: boolean): void {
    this.nft.run(...elements(refusing ? "add" : "delete", `${TABLE} refusing`, [formatAddress(address)]));
  }

  /** A private address is opened only by a range that is private itself: never by a name, nor by 0.0.0.0/0. */
  replaceAllowList(address: number, before: AllowList | undefined, after: AllowList | undefined): void {
    const [key, name] = [formatAddress(address), `allow_${address}`];
    const accept = (ranges: Cidr[]): string =>
      ranges.length > 0 ? `ip daddr { ${ranges.map(formatCidr).join(", ")} } accept;` : "";
    const undo = [
      ...elements("delete", `${TABLE} restricted`, [key]),
      `delete chain ${TABLE} ${name}`,
      `delete set ${TABLE} ${name}`,
    ];
    const make = ({ ranges }: AllowList): string[] => [
      `table ${TABLE} {
        set ${name} { type ipv4_addr; flags timeout; size ${MOST_LEARNT_ADDRESSES}; }
        chain ${name} {
          ${accept(outermost(ranges.filter(isPrivate)))}
          ip daddr @private goto refuse
          ${accept(outermost(ranges))}
          ip daddr @${name} accept
          goto refuse
        }
      }`,
      ...elements("add", `${TABLE} restricted`, [`${key} : goto ${name}`]),
    ];
    this.nft.run(...(before ? undo : []), ...(after ? make(after) : []));
  }

  /** Lets a restricted workload reach what one of its names has resolved to. */
  learn(address: number, targets: string[], seconds: number): void {
    const set = `${TABLE} allow_${address}`;
    const timed = targets.map((target) => `${target} timeout ${seconds}s`);
    // Adding one that is there already would not renew it.
    this.nft.run(...elements("add", set, timed), ...elements("delete", set, targets), ...elements("add", set, timed));
  }

  /** Admits outsiders to a workload's port. */
  setPublished(address: number, { protocol, guestPort }: Port, published: boolean): void {
    const element = `${formatAddress(address)} . ${protocol} . ${guestPort}`;
    this.nft.run(...elements(published ? "add" : "delete", `${TABLE} published`, [element]));
  }

  /** Leads a port of the router's own to a workload. Returns the way to undo it. */
  relay(from: number, address: number, { protocol, guestPort }: Port): () => void {
    const [map, key] = [`${TABLE} relayed`, `${protocol} . ${from}`];
    this.nft.run(...elements("add", map, [`${key} : ${formatAddress(address)} . ${guestPort}`]));
    return () => void this.nft.run(...elements("delete", map, [key]));
  }

  /** By address. A count starts again after an hour without a visit. */
  visits(): Map<number | undefined, Traffic["visits"]> {
    const counted = this.nft.run(`list set ${TABLE} visits`).matchAll(/(\d+\.\d+\.\d+\.\d+)[^,]*? packets (\d+)/g);
    return new Map([...counted].map(([, address = "", packets]) => [parseAddress(address), Number(packets)]));
  }
}

/** nftables refuses a set whose ranges overlap. */
function outermost(ranges: Cidr[]): Cidr[] {
  const kept: Cidr[] = [];
  for (const range of ranges.toSorted((a, b) => a.bits - b.bits)) {
    if (!kept.some((wider) => contains(wider, range))) kept.push(range);
  }
  return kept;
}
