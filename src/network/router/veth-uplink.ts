// The privileged way out: a cable to the host, which translates addresses in its kernel.
import { createHash } from "node:crypto";
import { closeSync } from "node:fs";
import { type Interfaces, setNetworkOption, watchForwarding } from "../../linux/interfaces.js";
import { Flows } from "../../linux/netfilter.js";
import { elements, Nftables } from "../../linux/nftables.js";
import { until } from "../../wire/deadline.js";
import { contains, formatAddress, formatCidr, parseAddress, single } from "../../wire/ipv4.js";
import { EVERY_ADDRESS, type Port } from "../../wire/network.js";
import type { AddressPlan } from "../address-plan.js";
import { NAMESPACE_FD } from "../protocol.js";
import type { Host, Reservation } from "./host.js";
import { HOST_SIDE_PREFIX, HostForwarding } from "./host-forwarding.js";
import type { Publisher, Withdraw } from "./ports.js";
import { VETH_UPLINK } from "./rules.js";

const CARRIER_MS = 10_000;

/** Of our interface on the host, and of our table there. Each home has its own. */
export function hostSideName(directory: string): string {
  return HOST_SIDE_PREFIX + createHash("sha256").update(directory).digest("hex").slice(0, 7);
}

/**
 * With the `owner` flag, the table goes when we do, and nobody's `flush ruleset` takes it before then. Where br_netfilter
 * is loaded, what a bridge switches between its ports passes the forward chain too, and `same_link` lets that through.
 */
function ruleset(name: string, plan: AddressPlan): string {
  return `table ip ${name} {
    flags owner;
    set opened { type iface_index; }
    set same_link { type iface_index . iface_index; }
    map on_one { type ipv4_addr . inet_proto . inet_service : ipv4_addr . inet_service; }
    map on_all { type inet_proto . inet_service : ipv4_addr . inet_service; }
    chain publish {
      dnat ip to ip daddr . meta l4proto . th dport map @on_one
      fib daddr type local dnat ip to meta l4proto . th dport map @on_all
    }
    chain arriving {
      type nat hook prerouting priority dstnat - 10;
      iifname != "${HOST_SIDE_PREFIX}*" ip daddr != 127.0.0.0/8 jump publish
    }
    chain local {
      type nat hook output priority -110;
      jump publish
    }
    chain leaving {
      type nat hook postrouting priority srcnat - 10;
      oifname "${name}" fib saddr type local snat to ${formatAddress(plan.vethHost.base)}
      iifname "${name}" oifname != "${name}" masquerade
    }
    chain unroutable {
      type filter hook prerouting priority filter;
      iifname "${name}" ct state new meta l4proto tcp fib daddr oif missing reject with tcp reset
    }
    chain input {
      type filter hook input priority filter;
      iifname "${name}" ct state != { established, related } drop
    }
    chain forward {
      type filter hook forward priority filter;
      iifname "${name}" ct state invalid drop
      oifname "${name}" iifname != "${name}" ip daddr ${formatCidr(plan.subnet)} ct status & (dnat | snat) == 0 drop
      meta iifkind "bridge" iif . oif @same_link accept
      iif @opened oifname != "${HOST_SIDE_PREFIX}*" drop
    }
  }`;
}

export class VethUplink implements Publisher {
  readonly #nft = new Nftables();
  readonly #flows = new Flows();
  readonly #forwarding: HostForwarding;

  /** Make it in the host's network. `opened` are the host's interfaces that forward only for our sake. */
  constructor(
    private readonly name: string,
    private readonly plan: AddressPlan,
    private readonly host: Host,
    opened: { inherited: number[]; remember(indexes: number[]): void },
  ) {
    const { interfaces } = host;
    this.#nft.run(ruleset(name, plan));
    interfaces.addVeth(name, { name: VETH_UPLINK, namespace: NAMESPACE_FD });
    setNetworkOption(`ipv6/conf/${name}/disable_ipv6`, 1);
    // For ports that are published on loopback. The input chain keeps workloads from using it.
    setNetworkOption(`ipv4/conf/${name}/route_localnet`, 1);
    const link = interfaces.bringUp(name);
    // First, since it fails if another agent has just taken the same subnet.
    interfaces.setRoute(plan.subnet, { link, gateway: plan.vethRouter.base }, true);
    interfaces.addAddress(link, plan.vethHost);
    const onChange = (indexes: number[]): void => {
      const refill = (set: string, values: string[]): string[] => [`flush set ${set}`, ...elements("add", set, values)];
      const pairs = indexes.map((index) => `${index} . ${index}`);
      this.#nft.run(...refill(`ip ${name} opened`, indexes.map(String)), ...refill(`ip ${name} same_link`, pairs));
      opened.remember(indexes);
    };
    this.#forwarding = new HostForwarding({ host, ownLink: name, onChange }, opened.inherited);
    process.once("exit", () => this.stopForwarding());
    watchForwarding(() => this.#forwarding.update());
    this.#forwarding.update();
  }

  /** The host can still reach workloads afterwards, and nobody else can by this way. */
  stopForwarding(): void {
    this.#forwarding.release();
  }

  /** Sets up the router's end. Returns the way out. */
  async connect(router: Interfaces): Promise<{ link: number; gateway: number }> {
    const way = { link: router.bringUp(VETH_UPLINK), gateway: this.plan.vethHost.base };
    router.addAddress(way.link, this.plan.vethRouter);
    router.setRoute(single(this.plan.echo), way);
    // An echo that is lost before then would be taken for the work of a firewall.
    await until({ ms: CARRIER_MS, waitingFor: `the link ${this.name}` }, () => this.host.interfaces.canSend(this.name));
    return way;
  }

  async publish({ port, fd }: Reservation, target: number): Promise<Withdraw> {
    const everywhere = port.address === EVERY_ADDRESS;
    const map = `ip ${this.name} ${everywhere ? "on_all" : "on_one"}`;
    const key = [...(everywhere ? [] : [port.address]), port.protocol, port.hostPort].join(" . ");
    const withdraw = async (): Promise<void> => {
      closeSync(fd);
      this.#nft.run(...elements("delete", map, [key]));
      this.#forgetFlows(port);
    };
    try {
      this.#nft.run(...elements("add", map, [`${key} : ${formatAddress(target)} . ${port.guestPort}`]));
    } catch (error) {
      closeSync(fd);
      throw error;
    }
    this.#forgetFlows(port);
    return withdraw;
  }

  #forgetFlows({ address, hostPort, protocol }: Port): void {
    if (protocol !== "udp") return;
    const own = address === EVERY_ADDRESS ? this.host.interfaces.ownAddresses() : [single(parseAddress(address) ?? 0)];
    this.#flows.forgetUdp(hostPort, (destination) => own.some((block) => contains(block, single(destination))));
  }
}
