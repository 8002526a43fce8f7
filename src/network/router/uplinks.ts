import type { ChildProcess } from "node:child_process";
import { createSocket } from "node:dgram";
import { setTimeout as sleep } from "node:timers/promises";
import type { Interfaces } from "../../linux/interfaces.js";
import { messageOf } from "../../wire/errors.js";
import { formatAddress } from "../../wire/ipv4.js";
import type { Port } from "../../wire/network.js";
import type { AddressPlan } from "../address-plan.js";
import type { RouterStatus } from "../protocol.js";
import type { Host } from "./host.js";
import type { Publisher } from "./ports.js";
import type { Rules } from "./rules.js";
import { SlirpUplink, startSlirp } from "./slirp-uplink.js";
import type { VethUplink } from "./veth-uplink.js";

const EVERYWHERE = { base: 0, bits: 0 };
const DISCARD_PORT = 9;
/** An echo crosses only the kernel, so it is back within microseconds or never. */
const ECHO_WAITS_MS = [1, 10, 50, 100];
/** A firewall that is being reloaded drops everything for a moment. */
const CHANCES = 3;

export interface UplinkParts {
  directory: string;
  plan: AddressPlan;
  host: Host;
  interfaces: Interfaces;
  rules: Rules;
  /** slirp4netns has died, and every connection with it. */
  lost(): void;
}

/**
 * Chooses the way out. A drop in any table is final, so where the host's firewall stops forwarded packets, as Docker's
 * does, no rule in our own table could help. Traffic that would need forwarding then goes through slirp4netns.
 */
export class Uplinks {
  readonly #slirp: SlirpUplink;
  #veth: VethUplink | undefined;
  #viaSlirp = false;
  #problem: string | undefined;
  #echoes = 0;
  /** At the start there is no connection to cut, so one miss decides. */
  #chances = 1;

  constructor(private readonly parts: UplinkParts) {
    this.#slirp = new SlirpUplink(parts.directory, parts.plan, parts.rules);
  }

  get status(): RouterStatus {
    const detour = "veth to the host, and slirp4netns beyond it, as the host's firewall drops forwarded packets";
    const uplink = this.#veth ? (this.#viaSlirp ? detour : "veth and nftables") : "slirp4netns";
    return { subnet: this.parts.plan.subnet, reachable: this.#veth !== undefined, uplink, problem: this.#problem };
  }

  async useVeth(veth: VethUplink): Promise<void> {
    this.#veth = veth;
    this.parts.interfaces.setRoute(EVERYWHERE, await veth.connect(this.parts.interfaces));
  }

  async useSlirp(slirp: ChildProcess): Promise<void> {
    const { interfaces, lost } = this.parts;
    interfaces.setRoute(EVERYWHERE, await this.#slirp.connect(slirp, interfaces));
    slirp.once("exit", lost);
    this.#viaSlirp = true;
    this.#veth?.stopForwarding();
  }

  publisherFor({ address }: Port): Publisher {
    return this.#veth && (!this.#viaSlirp || address.startsWith("127.")) ? this.#veth : this.#slirp;
  }

  heardEcho(): void {
    this.#echoes++;
  }

  /** Returns whether anything changed. It never goes back to the veth, which would cut every connection again. */
  async review(): Promise<boolean> {
    if (this.#viaSlirp) return false;
    const { directory, plan, host } = this.parts;
    const before = this.#problem;
    try {
      this.#chances = (await this.#hostForwards()) ? CHANCES : this.#chances - 1;
      if (this.#chances <= 0) await this.useSlirp(host.visit(() => startSlirp(directory, plan)));
      this.#problem = undefined;
    } catch (error) {
      this.#problem = `no internet, as the host's firewall drops forwarded packets: ${messageOf(error)}`;
    }
    return this.#viaSlirp || before !== this.#problem;
  }

  async #hostForwards(): Promise<boolean> {
    const [before, socket] = [this.#echoes, createSocket("udp4").on("error", () => {})];
    for (const wait of ECHO_WAITS_MS) {
      if (this.#echoes > before) break;
      await new Promise((sent) => socket.send("", DISCARD_PORT, formatAddress(this.parts.plan.echo), sent));
      await sleep(wait);
    }
    socket.close();
    return this.#echoes > before;
  }
}
