import { GuestChannel } from "../channel/channel.js";
import { Guest } from "../channel/guest.js";
import type { Assets } from "../storage/assets.js";
import { HostlerError, hasCode } from "../wire/errors.js";
import { randomId } from "../wire/names.js";
import type { Capacity } from "./capacity.js";
import type { Driver, Machine, Plan } from "./driver.js";
import { assetsOf, type Progress } from "./image.js";
import type { Log } from "./log.js";
import type { Link, Networks } from "./network.js";
import type { Tether } from "./workload.js";

/** Lets the claimer's first commands go ahead of the replacement's start, for longer if others are still waiting. */
const REFILL_DELAY_MS = { empty: 30, stocked: 200 };
const UNUSED_SHELF_MS = 10 * 60_000;
const MOST_SHELVES = 8;

/** A started machine that is nobody's sandbox yet. */
export interface Blank extends Tether {
  key: string;
  link?: Link | undefined;
  /** Why it has no link, though one was asked for. */
  offline?: HostlerError | undefined;
}

/** What makes two machines interchangeable. */
export interface Order {
  driver: Driver;
  plan: Plan;
  /** What its link reaches until it is told otherwise. An image's own programs run in a VM before it is claimed. */
  link: "public" | "closed" | undefined;
}

interface Shelf extends Order {
  blanks: Blank[];
  expiry: NodeJS.Timeout;
}

export async function connectGuest(machine: Machine, signal?: AbortSignal): Promise<Guest> {
  return new Guest(await GuestChannel.open(await machine.connect(signal), signal));
}

async function plug(link: Link, { nic }: Machine): Promise<void> {
  if (nic) return link.plug(nic);
  const advice = "start from an image, or from a snapshot taken with --disk-only";
  throw new HostlerError("unsupported", `its memory was saved without a network device; ${advice}`);
}

/** Starts machines, and keeps a few ahead for each template in use. Each is handed out once. */
export class Pool {
  /** Least recently used first. */
  readonly #shelves = new Map<string, Shelf>();
  readonly #closing = new AbortController();
  readonly #chores = new Set<Promise<void>>();
  #waitingCallers = 0;
  #refilling = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly size: number,
    private readonly parts: { assets: Assets; capacity: Capacity; networks: Networks; log: Log },
  ) {}

  get warm(): number {
    return [...this.#shelves.values()].reduce((sum, { blanks }) => sum + blanks.length, 0);
  }

  /** With `stock`, others like it are worth keeping ready. The caller must `limit` the machine, or `discard` it. */
  async take(wanted: Order, stock: boolean, progress: Progress, signal: AbortSignal): Promise<Blank> {
    // Mounts are fixed when a machine starts.
    const pooled = stock && this.size > 0 && wanted.plan.mounts.length === 0;
    const order = { ...wanted, plan: wanted.driver.generalise(wanted.plan) };
    const key = JSON.stringify([order.driver.name, order.plan, order.link]);
    this.#waitingCallers++;
    try {
      const blank = this.#shelves.get(key)?.blanks.shift() ?? (await this.#start(order, progress, signal));
      if (pooled) this.#keepShelf(key, order);
      return blank;
    } finally {
      this.#waitingCallers--;
      clearTimeout(this.#timer);
      const delay = this.#shelves.get(key)?.blanks.length ? REFILL_DELAY_MS.stocked : REFILL_DELAY_MS.empty;
      this.#timer = setTimeout(() => this.#chore(this.#refill()), delay).unref();
    }
  }

  async discard(driver: Driver, { key, guest, link }: Blank): Promise<void> {
    guest.channel.close(new HostlerError("sandbox_not_running", "the sandbox was not needed after all"));
    await link?.close();
    await driver.destroy(key);
  }

  /** Drops the machines that stand on `asset`, so that it can be collected. */
  async evict(asset: string | undefined): Promise<void> {
    for (const [key, { plan }] of this.#shelves) if (assetsOf(plan.origin).some((id) => id === asset)) this.#clear(key);
    await Promise.all(this.#chores);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    clearTimeout(this.#timer);
    for (const key of this.#shelves.keys()) this.#clear(key);
    while (this.#chores.size > 0) await Promise.all(this.#chores);
  }

  async #start({ driver, plan, link: reach }: Order, progress: Progress, signal: AbortSignal): Promise<Blank> {
    const key = randomId();
    const link = reach && this.parts.networks.open(reach === "closed" ? { names: [], ranges: [] } : undefined);
    let machine: Machine | undefined;
    try {
      this.parts.assets.pin(...assetsOf(plan.origin));
      driver.disposable.add(key);
      machine = await driver.start(key, plan, progress, signal);
      const plugging = link && plug(link, machine);
      // It is awaited once there is a guest to tell.
      plugging?.catch(() => {});
      const guest = await connectGuest(machine, signal);
      if (!link || !plugging) return { key, machine, guest };
      const offline = await plugging
        .then(() => guest.refresh({ network: link.addresses, secrets: [], user: "" }, signal))
        .then(() => undefined, HostlerError.from);
      if (offline) await link.close();
      return { key, machine, guest, link: offline ? undefined : link, offline };
    } catch (error) {
      await link?.close();
      const cause = await machine?.stop().catch(() => undefined);
      await driver.destroy(key);
      if (!machine || signal.aborted || hasCode(error, "sandbox_unresponsive")) throw error;
      const message = `the guest agent did not start (${cause ?? "it gave no reason"}); run "hostler doctor"`;
      throw new HostlerError("internal_error", message, { cause: error });
    }
  }

  #keepShelf(key: string, order: Order): void {
    if (this.#closing.signal.aborted) return;
    const expiry = (): NodeJS.Timeout => setTimeout(() => this.#clear(key), UNUSED_SHELF_MS).unref();
    const shelf = this.#shelves.get(key) ?? { ...order, blanks: [], expiry: expiry() };
    shelf.expiry.refresh();
    this.#shelves.delete(key);
    this.#shelves.set(key, shelf);
    for (const stale of [...this.#shelves.keys()].slice(0, -MOST_SHELVES)) this.#clear(stale);
  }

  #clear(key: string): void {
    const shelf = this.#shelves.get(key);
    if (!shelf) return;
    this.#shelves.delete(key);
    clearTimeout(shelf.expiry);
    for (const blank of shelf.blanks.splice(0)) this.#chore(this.discard(shelf.driver, blank));
  }

  /** One at a time, and never while a caller is waiting for a start of its own. */
  async #refill(): Promise<void> {
    while (!this.#refilling && this.#waitingCallers === 0 && !this.parts.capacity.shortage()) {
      const [key, shelf] = [...this.#shelves].findLast(([, { blanks }]) => blanks.length < this.size) ?? [];
      if (!key || !shelf) return;
      this.#refilling = true;
      try {
        const blank = await this.parts.assets.holding(() => this.#start(shelf, () => {}, this.#closing.signal));
        // Trouble that may pass must not be kept on the shelf.
        if (blank.offline && blank.offline.code !== "unsupported") return await this.discard(shelf.driver, blank);
        await blank.guest.rehearse({ confined: blank.machine.ownsKernel }, this.#closing.signal).catch(() => {});
        if (this.#shelves.get(key) === shelf) this.#shelve(shelf, blank);
        else await this.discard(shelf.driver, blank);
      } catch (error) {
        this.#clear(key);
        if (!this.#closing.signal.aborted) throw error;
      } finally {
        this.#refilling = false;
      }
    }
  }

  #shelve({ driver, blanks }: Shelf, blank: Blank): void {
    blanks.push(blank);
    void blank.guest.channel.closed.then(() => {
      if (blanks.includes(blank))
        this.#chore(this.discard(driver, blanks.splice(blanks.indexOf(blank), 1)[0] ?? blank));
    });
  }

  #chore(work: Promise<void>): void {
    const tracked: Promise<void> = work
      .catch((err: unknown) => this.parts.log.warn({ err }, "could not tend the warm pool"))
      .finally(() => this.#chores.delete(tracked));
    this.#chores.add(tracked);
  }
}
