import type { ChildProcess } from "node:child_process";
import { Interfaces, setNetworkOption } from "../../linux/interfaces.js";
import { enterNetwork } from "../../linux/network-namespace.js";
import { Nftables } from "../../linux/nftables.js";
import { bootId, identify } from "../../linux/processes.js";
import { unless } from "../../wire/errors.js";
import { single } from "../../wire/ipv4.js";
import { randomId } from "../../wire/names.js";
import { AddressPlan, chooseSubnet } from "../address-plan.js";
import { NAMESPACE_FD, ROUTER_VERSION, type RouterSettings, routerRecord } from "../protocol.js";
import type { Host } from "./host.js";
import { removeSlirpSocket, startSlirp } from "./slirp-uplink.js";
import { hostSideName, VethUplink } from "./veth-uplink.js";

const OPTIONS = {
  // Off until the agent has said what the rules are.
  "ipv4/ip_forward": 0,
  "ipv6/conf/all/disable_ipv6": 1,
  "ipv6/conf/default/disable_ipv6": 1,
  // A workload can send only from its own address.
  "ipv4/conf/all/rp_filter": 1,
  "ipv4/conf/default/rp_filter": 1,
  "ipv4/conf/all/send_redirects": 0,
  "ipv4/conf/default/send_redirects": 0,
  // Every refusal is answered at once.
  "ipv4/icmp_ratemask": 0,
};

export interface HostSide {
  plan: AddressPlan;
  way: { veth: VethUplink } | { slirp: ChildProcess };
}

/** Does all that needs the host's network, and sees that it is undone when we exit. */
export function prepareHost({ directory, subnet, kept, privileged }: RouterSettings, host: Host): HostSide {
  const file = routerRecord(directory);
  const last = file.read();
  const ofThisBoot = last?.process?.boot === bootId() ? last : undefined;
  const name = privileged ? claimHostSide(directory, ofThisBoot?.hostSide, host) : hostSideName(directory);
  if (privileged && ofThisBoot?.beforeForwarding) undoHostWideForwarding(host, ofThisBoot.beforeForwarding);

  const plan = new AddressPlan(kept ?? chooseSubnet(host.interfaces.routed(), subnet, last?.subnet));
  const record = { version: ROUTER_VERSION, process: identify(process.pid), subnet: plan.subnet, hostSide: name };
  const inherited = ofThisBoot?.openedInterfaces ?? [];
  file.write({ ...record, openedInterfaces: inherited });
  process.once("exit", () => removeSlirpSocket(directory));
  if (!privileged) return { plan, way: { slirp: startSlirp(directory, plan) } };

  process.once("exit", () => host.interfaces.remove(name));
  // The record only helps a successor to tidy up, so a home that is full or gone must not stop the network.
  const remember = (openedInterfaces: number[]): void =>
    unless(["ENOENT", "ENOSPC", "EDQUOT", "EROFS"], () => file.write({ ...record, openedInterfaces }));
  return { plan, way: { veth: new VethUplink(name, plan, host, { inherited, remember }) } };
}

/**
 * Removes what a predecessor left on the host, and returns a name that no living router has. The usual one comes from
 * the home's path, which a home that was renamed while its router ran has left to another.
 */
function claimHostSide(directory: string, predecessors: string | undefined, host: Host): string {
  // A router's table lasts exactly as long as it does.
  const tables = new Nftables().run("list tables ip").split(/\s+/);
  const usual = hostSideName(directory);
  for (const name of [usual, predecessors]) if (name && !tables.includes(name)) host.interfaces.remove(name);
  return tables.includes(usual) ? hostSideName(`${directory}:${randomId()}`) : usual;
}

/** A router of version 2 turned `ip_forward` on. An interface that has appeared since may belong to something that needs it. */
function undoHostWideForwarding(host: Host, interfacesThen: string[]): void {
  if (host.interfaces.names().every((name) => interfacesThen.includes(name))) setNetworkOption("ipv4/ip_forward", 0);
}

export function enterRouter(plan: AddressPlan): Interfaces {
  enterNetwork(NAMESPACE_FD);
  for (const [name, value] of Object.entries(OPTIONS)) setNetworkOption(name, value);
  const interfaces = new Interfaces();
  interfaces.addAddress(interfaces.bringUp("lo"), single(plan.gateway));
  interfaces.setRoute(plan.subnet);
  return interfaces;
}
