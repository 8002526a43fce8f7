import type { ChildProcess } from "node:child_process";
import { statSync } from "node:fs";
import { Interfaces, setNetworkOption } from "../../linux/interfaces.js";
import { enterNetwork } from "../../linux/network-namespace.js";
import { bootId, identify } from "../../linux/processes.js";
import { unless } from "../../wire/errors.js";
import { single } from "../../wire/ipv4.js";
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
  // Not by its path: a home that was renamed may still be running when another takes that path.
  const { dev, ino } = statSync(directory, { bigint: true });
  const name = hostSideName(`${dev}:${ino}`);
  const last = file.read();
  const ofThisBoot = last?.process?.boot === bootId() ? last : undefined;
  if (privileged) host.interfaces.remove(name);
  if (privileged && ofThisBoot) host.interfaces.remove(ofThisBoot.hostSide ?? hostSideName(directory));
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
