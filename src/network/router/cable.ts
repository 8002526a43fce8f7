import { closeSync, openSync } from "node:fs";
import { addressGuest } from "../../linux/guest-interface.js";
import { Interfaces } from "../../linux/interfaces.js";
import { inNetwork, openTap } from "../../linux/network-namespace.js";
import { isAlive, type ProcessIdentity } from "../../linux/processes.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { GUEST_INTERFACE, GUEST_MAC } from "../../wire/guest-boot.js";
import { single } from "../../wire/ipv4.js";
import { limits } from "../../wire/limits.js";
import type { AddressPlan } from "../address-plan.js";
import { WORKLOAD_PREFIX } from "./rules.js";

/** As long as a client's kernel goes on trying to connect. */
const HOLD_SECONDS = 130;

export function slotOfDevice(name: string): number | undefined {
  return name.startsWith(WORKLOAD_PREFIX) ? Number(/\d+$/.exec(name)) : undefined;
}

export interface CableParts {
  plan: AddressPlan;
  interfaces: Interfaces;
  /** Removes a device without making the caller wait. */
  discard(link: number): void;
}

/** The router's device for one workload: a veth into a container, or a tap for a VM. An earlier router's will do. */
export class Cable {
  readonly #address: number;
  readonly #names: { veth: string; tap: string };
  #tap: number | undefined;

  constructor(
    slot: number,
    private readonly parts: CableParts,
  ) {
    this.#address = parts.plan.subnet.base + slot;
    this.#names = { veth: `${WORKLOAD_PREFIX}-veth${slot}`, tap: `${WORKLOAD_PREFIX}-tap${slot}` };
  }

  plugContainer(process: ProcessIdentity): void {
    const { interfaces, plan } = this.parts;
    const namespace = unless(["ENOENT", "ESRCH"], () => openSync(`/proc/${process.pid}/ns/net`, "r"));
    try {
      // In this order, so that the namespace is not that of a later process with the same pid.
      if (namespace === undefined || !isAlive(process)) {
        throw new HostlerError("sandbox_not_running", "the sandbox stopped before it had its network");
      }
      const inside = inNetwork(namespace, () => new Interfaces());
      try {
        // A half on its own leads to a router or a container that is gone.
        if (inside.indexOf(GUEST_INTERFACE) && interfaces.indexOf(this.#names.veth)) return;
        this.#closeTap();
        inside.remove(GUEST_INTERFACE);
        for (const name of Object.values(this.#names)) interfaces.remove(name);
        interfaces.addVeth(this.#names.veth, { name: GUEST_INTERFACE, namespace, mac: GUEST_MAC });
        this.#bringUp(this.#names.veth);
        inNetwork(namespace, () => addressGuest(inside, { address: this.#address, gateway: plan.gateway }));
      } finally {
        inside.close();
      }
    } finally {
      if (namespace !== undefined) closeSync(namespace);
    }
  }

  /** The descriptor for a VM, which stays ours too. Undefined if the VM has one from an earlier router. */
  plugVm(): number | undefined {
    this.#tap ??= unless(["EBUSY"], () => openTap(this.#names.tap));
    this.#bringUp(this.#names.tap);
    return this.#tap;
  }

  /** Has the kernel keep the workload's packets, or deliver them. */
  setHolding(holding: boolean): void {
    const { interfaces } = this.parts;
    // Packets need a device to wait at, also when the workload has none, as after a restart of the host.
    if (holding && this.#link === undefined) this.plugVm();
    const link = this.#link;
    if (link === undefined) return;
    if (holding) interfaces.withholdNeighbour(link, this.#address, { bytes: limits.heldBytes, seconds: HOLD_SECONDS });
    else interfaces.setNeighbour(link, this.#address, GUEST_MAC);
  }

  get exists(): boolean {
    return this.#link !== undefined;
  }

  /** Without its route the workload can neither send nor receive, so the device itself may take its time. */
  remove(): void {
    this.parts.interfaces.removeRoute(single(this.#address));
    this.#closeTap();
    const link = this.#link;
    if (link !== undefined) this.parts.discard(link);
  }

  get #link(): number | undefined {
    const { interfaces } = this.parts;
    return interfaces.indexOf(this.#names.veth) ?? interfaces.indexOf(this.#names.tap);
  }

  #bringUp(name: string): void {
    const { interfaces } = this.parts;
    interfaces.setRoute(single(this.#address), { link: interfaces.bringUp(name, { mac: GUEST_MAC }) });
  }

  #closeTap(): void {
    if (this.#tap !== undefined) closeSync(this.#tap);
    this.#tap = undefined;
  }
}
