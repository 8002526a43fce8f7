import { closeSync } from "node:fs";
import type { Nic } from "../core/driver.js";
import type { Link, LinkListener, LinkRules } from "../core/network.js";
import { HostlerError } from "../wire/errors.js";
import { formatAddress } from "../wire/ipv4.js";
import type { Port } from "../wire/network.js";
import { AddressPlan } from "./address-plan.js";
import type { LinkSpec, LinkState, RouterStatus } from "./protocol.js";
import type { RouterClient } from "./router-client.js";

/** What a link needs of the router. */
export interface Routing {
  readonly status: RouterStatus | undefined;
  call: RouterClient["call"];
  copyDescriptor(fd: number): number;
  /** Resolves when the router has done the same. */
  forget(slot: number): Promise<void>;
}

/** The agent's side of a link. `spec` is the truth, which any new router is told. */
export class RoutedLink implements Link {
  listener: LinkListener | undefined;
  #failures: string[] = [];
  #closed = false;

  constructor(
    public spec: LinkSpec,
    private readonly routing: Routing,
  ) {}

  get slot(): number {
    return this.spec.slot;
  }

  get addresses(): Link["addresses"] {
    const subnet = this.routing.status?.subnet;
    return subnet && { address: subnet.base + this.slot, gateway: new AddressPlan(subnet).gateway };
  }

  get hostIp(): string {
    const { status } = this.routing;
    return status?.reachable ? formatAddress(status.subnet.base + this.slot) : "";
  }

  get isHolding(): boolean {
    return this.spec.admission === "holding";
  }

  get warnings(): string[] {
    const problem = this.routing.status?.problem;
    return problem ? [problem, ...this.#failures] : this.#failures;
  }

  async plug(nic: Nic): Promise<void> {
    this.#requireOpen();
    this.spec = { ...this.spec, nic: { device: nic.takeTap ? "tap" : "veth", process: nic.process } };
    const { tap } = await this.routing.call("plug", this.spec);
    if (tap === undefined) return;
    const fd = this.routing.copyDescriptor(tap);
    await nic.takeTap?.(fd).finally(() => closeSync(fd));
  }

  async govern(changes: Partial<LinkRules>): Promise<Port[]> {
    this.#requireOpen();
    // The ports are the truth only once the open ones have been picked.
    this.spec = { ...this.spec, ...changes, ports: this.spec.ports };
    const state = await this.routing.call("put", { ...this.spec, ...changes });
    this.heed(state);
    const [failure] = state.failures;
    if (failure && changes.ports) throw new HostlerError(failure.code, failure.message);
    return state.ports;
  }

  heed({ ports, failures }: LinkState): void {
    this.spec = { ...this.spec, ports };
    this.#failures = failures.map(({ message }) => message);
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    await this.routing.forget(this.slot);
  }

  /** An operation that a destroy has overtaken must not bring it back. */
  #requireOpen(): void {
    if (this.#closed) throw new HostlerError("sandbox_not_found", "the sandbox has been destroyed");
  }
}
