import { accessSync, constants } from "node:fs";
import type { Check } from "../core/driver.js";
import type { Log } from "../core/log.js";
import type { Link, Networks, Traffic } from "../core/network.js";
import { copyDescriptor } from "../linux/descriptors.js";
import { TUN_DEVICE } from "../linux/network-namespace.js";
import { NETWORK_TOOLS, requireTools } from "../linux/packages.js";
import { isAlive } from "../linux/processes.js";
import { until } from "../wire/deadline.js";
import { HostlerError, messageOf, unless } from "../wire/errors.js";
import { formatAddress, formatCidr } from "../wire/ipv4.js";
import type { AllowList } from "../wire/network.js";
import { DEFAULT_SUBNET_BITS, isSlot, slotAfter } from "./address-plan.js";
import { RoutedLink, type Routing } from "./link.js";
import { GUEST_API_PORT, type RouterStatus } from "./protocol.js";
import { type Heard, RouterClient } from "./router-client.js";
import { RouterProcess, type RouterProcessOptions } from "./router-process.js";

const RESTART_MS = { first: 50, later: 5000 };

/** The workloads' networks, all through one router, which is started when the first of them needs it. */
export class RoutedNetworks implements Networks, Routing {
  status: RouterStatus | undefined;
  readonly #links = new Map<number, RoutedLink>();
  readonly #router: RouterProcess;
  #client: Promise<RouterClient> | undefined;
  #restart: NodeJS.Timeout | undefined;
  #lastSlot = 0;
  #apiSocket: string | undefined;
  #usable = false;
  /** Of the router's last start. */
  #failure: { error: HostlerError; until: number } | undefined;
  #closed = false;

  constructor(private readonly options: RouterProcessOptions & { log: Log }) {
    this.#router = new RouterProcess(options);
  }

  obstacle(): HostlerError | undefined {
    if (this.#failure && performance.now() < this.#failure.until) return this.#failure.error;
    if (this.#usable) return undefined;
    const { privileged } = this.options.ids;
    try {
      requireTools("networks", privileged ? ["nft"] : NETWORK_TOOLS);
    } catch (error) {
      return HostlerError.from(error);
    }
    const hasTun = (): boolean => accessSync(TUN_DEVICE, constants.R_OK | constants.W_OK) === undefined;
    this.#usable = privileged || unless(["ENOENT", "EACCES"], hasTun) === true;
    const advice = `run "sudo modprobe tun" if it is missing, and "sudo chmod 666 ${TUN_DEVICE}"`;
    return this.#usable ? undefined : new HostlerError("unsupported", `networks need ${TUN_DEVICE}; ${advice}`);
  }

  async probe(): Promise<Check[]> {
    const check = (status: Check["status"], detail: string): Check => ({ name: "networks", status, detail });
    const failure = this.obstacle() ?? (await this.#connected().then(() => undefined, HostlerError.from));
    if (failure || !this.status) return [check("limited", messageOf(failure))];
    const { subnet, uplink, problem, reachable } = this.status;
    return [
      problem ? check("limited", problem) : check("ok", `${formatCidr(subnet)}, by ${uplink}`),
      ...(reachable
        ? []
        : [check("limited", "the host reaches sandboxes only by published ports; host_ip needs root")]),
    ];
  }

  open(allow?: AllowList): Link {
    // In turn, so that an address is used again as late as can be.
    const first = slotAfter(this.#lastSlot, this.#subnet);
    for (this.#lastSlot = first; this.#links.has(this.#lastSlot); ) {
      this.#lastSlot = slotAfter(this.#lastSlot, this.#subnet);
      if (this.#lastSlot !== first) continue;
      throw new HostlerError(
        "capacity_unavailable",
        "every address is in use; remove a sandbox, or widen [network] subnet",
      );
    }
    const link = this.#add({ slot: this.#lastSlot, allow, ports: [], admission: "open" });
    // The router starts while the machine does. A failure shows when that is plugged in.
    this.#connected().catch(() => {});
    return link;
  }

  restore(saved: Parameters<Networks["restore"]>[0]): ReturnType<Networks["restore"]> {
    // A database that was put back may name an address that has been given out since. The later workload keeps it.
    const holders = new Map(saved.map((spec) => [spec.slot, spec]));
    const fitting = saved.map((spec) =>
      isSlot(spec.slot, this.#subnet) && holders.get(spec.slot) === spec ? this.#add(spec) : undefined,
    );
    this.#lastSlot = Math.max(0, ...this.#links.keys());
    const links = saved.map((spec, index) => {
      const link = fitting[index] ?? (this.open() as RoutedLink);
      link.spec = { ...spec, slot: link.slot };
      return link;
    });
    const needed = links.length > 0 || this.#router.running;
    return { links, done: needed ? this.#connected().then(() => {}) : Promise.resolve() };
  }

  async traffic(): Promise<Map<number, Traffic>> {
    return new Map(this.#links.size > 0 ? await this.call("traffic", null) : []);
  }

  async relayApi(path: string): ReturnType<Networks["relayApi"]> {
    const obstacle = this.obstacle();
    if (obstacle) throw obstacle;
    this.#apiSocket = path;
    return { host: formatAddress(await this.call("relayApi", path)), port: GUEST_API_PORT };
  }

  /** Every call is safe to repeat, so one that a dying router cut short is made again. */
  readonly call: Routing["call"] = async (method, argument) => {
    const client = await this.#connected();
    return client.call(method, argument).catch(async (error: unknown) => {
      if (client.isOpen) throw error;
      await client.closed;
      return (await this.#connected()).call(method, argument);
    });
  };

  copyDescriptor(fd: number): number {
    return copyDescriptor(this.#router.running?.pid ?? 0, fd);
  }

  async forget(slot: number): Promise<void> {
    this.#links.delete(slot);
    // If this fails, the next router is never told of the link.
    await this.#client?.then((client) => client.call("remove", slot)).catch(() => {});
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#restart);
    (await this.#client?.catch(() => undefined))?.close();
    const { running } = this.#router;
    this.#router.close();
    if (!running || this.#links.size > 0) return;
    await until({ ms: 5000, waitingFor: "the router to exit" }, () => !isAlive(running)).catch(() => {});
  }

  get #subnet(): { bits: number } {
    return this.#router.subnet ?? { bits: DEFAULT_SUBNET_BITS };
  }

  #add(spec: RoutedLink["spec"]): RoutedLink {
    const link = new RoutedLink(spec, this);
    this.#links.set(spec.slot, link);
    return link;
  }

  #connected(): Promise<RouterClient> {
    if (this.#closed) return Promise.reject(new HostlerError("host_draining", "the agent is shutting down"));
    // A router that was about to leave, for want of work, may hang up on the first try.
    this.#client ??= this.#connect()
      .catch(() => this.#connect())
      .catch((error: unknown) => {
        this.#client = undefined;
        this.#failure = { error: HostlerError.from(error), until: performance.now() + RESTART_MS.later };
        // Workloads that are asleep would never ask again.
        this.options.log.warn({ err: error }, "could not start the router");
        this.#restartAfter(RESTART_MS.later);
        throw error;
      });
    return this.#client;
  }

  async #connect(): Promise<RouterClient> {
    const client = new RouterClient(await this.#router.connect(), this.#heard);
    const links = [...this.#links.values()];
    const specs = links.map(({ spec }) => spec);
    const [states] = await Promise.all([
      client.call("sync", specs),
      this.#apiSocket && client.call("relayApi", this.#apiSocket),
    ]).catch((error: unknown) => {
      client.close();
      throw error;
    });
    for (const [index, state] of states.entries()) links[index]?.heed(state);
    this.#failure = undefined;
    for (const link of links) link.listener?.routerStarted();
    void client.closed.then(() => {
      this.#client = undefined;
      if (this.#closed) return;
      this.options.log.warn({ reason: this.#router.lastWords().message }, "lost the router");
      this.#restartAfter(RESTART_MS.first);
    });
    return client;
  }

  #restartAfter(ms: number): void {
    clearTimeout(this.#restart);
    if (this.#closed || this.#links.size === 0) return;
    this.#restart = setTimeout(() => this.#connected().catch(() => {}), ms);
  }

  readonly #heard: Heard = (notice) => {
    if (notice.is === "status") {
      this.status = notice.status;
      this.options.log.info({ ...notice.status, subnet: formatCidr(notice.status.subnet) }, "network ready");
    } else if (notice.is === "knock") this.#links.get(notice.slot)?.listener?.knocked();
    else this.#links.get(notice.slot)?.listener?.refused(notice.target);
  };
}
