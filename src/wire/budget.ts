// One bound on all that a process buffers for its callers. docs/limits.md has the rules as a user sees them.
//
// A call may not know its size in advance, so calls that each hold a part could all wait for more. To prevent that, one
// call at a time may overdraw the budget, and never waits. Requests and replies each have their own overdraft: a hub's
// request may wait for a host whose reply waits for that hub.
import { Account, type Ledger } from "./budget-account.js";
import { type Deferred, deferred, onAbort } from "./deadline.js";
import { HostlerError } from "./errors.js";
import { formatBytes, KiB, limits, MiB } from "./limits.js";
import type { Direction, Share } from "./share.js";

/** A call that reserves no more than this never waits. Its connection costs as much. */
export const TINY_BYTES = 64 * KiB;
export const SMALL_BYTES = 256 * KiB;
/** How much of the budget may be in use after each kind of grant. What lies above one is kept for the next. */
const CEILINGS = { large: 1 / 2, slowOverdraft: 3 / 4, small: 7 / 8 };
const WINDOWS_PART = 1 / 4;
/** An overdraft that grows by less than this in a second is passed on, if the budget can take over what it holds. */
const BRISK_BYTES = MiB;
/** Smaller buffers die young, and need no full collection. */
const LONG_LIVED_BYTES = 4 * MiB;
const GARBAGE_BYTES = 32 * MiB;
const TICK_MS = 1000;
const DIRECTIONS = ["request", "reply"] as const;

export interface BudgetOptions {
  bytes: number;
  /** Whose budget it is, such as "the agent". */
  owner: string;
  /** How the owner's user changes it. */
  setting: string;
  collectGarbage(): void;
  refused(error: HostlerError): void;
}

interface Waiter {
  account: Account;
  direction: Direction;
  bytes: number;
  /** Counted in ticks rather than by the clock, so that a stall of our own is not held against a call. */
  ticks: number;
  outcome: Deferred<void>;
}

interface Overdraft {
  account: Account;
  bytes: number;
  bytesAtTick: number;
}

export class MemoryBudget {
  readonly #accounts = new Set<Account>();
  readonly #waiters = new Set<Waiter>();
  readonly #overdrafts: Partial<Record<Direction, Overdraft | undefined>> = {};
  /** Without the overdrafts. */
  #used = 0;
  #windows = 0;
  #opened = 0;
  #garbage = 0;
  #isCollecting = false;
  #ticker: NodeJS.Timeout | undefined;

  constructor(private readonly options: BudgetOptions) {}

  get usage(): { heldBytes: number; waitingCalls: number } {
    const { request, reply } = this.#overdrafts;
    return { heldBytes: this.#used + (request?.bytes ?? 0) + (reply?.bytes ?? 0), waitingCalls: this.#waiters.size };
  }

  /** Whoever opens a share must close it. */
  open(): Share {
    const account = new Account(this.#ledger, this.#opened++);
    this.#accounts.add(account);
    return account;
  }

  readonly #ledger: Ledger = {
    reserve: (account, direction, bytes, signal) => {
      // An overdraft that can be had is given out at once, so no older call waits for it.
      if (this.#grant(account, direction, bytes, true)) return undefined;
      const waiter: Waiter = { account, direction, bytes, ticks: 0, outcome: deferred() };
      this.#waiters.add(waiter);
      this.#ticker ??= setInterval(() => this.#tick(), TICK_MS).unref();
      const stopListening = onAbort(signal, (error) => this.#waiters.delete(waiter) && waiter.outcome.reject(error));
      return waiter.outcome.promise.finally(stopListening);
    },
    release: (account, direction, bytes) => {
      this.#release(account, direction, bytes);
      if (bytes >= LONG_LIVED_BYTES) this.#discard(bytes);
      this.#serve();
    },
    queue: (account, bytes) => {
      const before = this.#used;
      this.#resize(account, account.queued + bytes, account.window);
      if (this.#used > before) this.#shed();
      else if (this.#used < before) this.#serve();
    },
    widen: (account, bytes) => {
      const isSpare = this.#overdrafts.reply?.account === account || this.#fits(bytes, CEILINGS.large);
      const isGranted = isSpare && this.#windows + bytes <= WINDOWS_PART * this.options.bytes;
      if (isGranted) this.#resize(account, account.queued, account.window + bytes);
      return isGranted;
    },
    narrow: (account, bytes) => {
      this.#resize(account, account.queued, account.window - bytes);
      this.#serve();
    },
    close: (account, error) => {
      this.#accounts.delete(account);
      for (const waiter of this.#waiters)
        if (waiter.account === account && this.#waiters.delete(waiter)) waiter.outcome.reject(error());
      const held = account.request + account.reply + account.queued;
      for (const direction of DIRECTIONS) this.#release(account, direction, account[direction]);
      this.#resize(account, 0, 0);
      if (held > SMALL_BYTES) this.#discard(held);
      this.#serve();
    },
  };

  #fits(bytes: number, ceiling: number): boolean {
    return this.#used + bytes <= ceiling * this.options.bytes;
  }

  #grant(account: Account, direction: Direction, bytes: number, mayOverdraw: boolean): boolean {
    const size = account[direction] + bytes;
    const overdraft = this.#overdrafts[direction];
    const fits =
      size <= SMALL_BYTES
        ? size <= TINY_BYTES || this.#fits(bytes, CEILINGS.small)
        : !this.#isCollecting && this.#fits(bytes, CEILINGS.large);
    if (fits) this.#used += bytes;
    else if (overdraft?.account === account) overdraft.bytes += bytes;
    else if (overdraft || !mayOverdraw || this.#isCollecting) return false;
    else this.#overdrafts[direction] = { account, bytes, bytesAtTick: Number.NEGATIVE_INFINITY };
    account[direction] = size;
    return true;
  }

  #release(account: Account, direction: Direction, bytes: number): void {
    const overdraft = this.#overdrafts[direction];
    account[direction] -= bytes;
    this.#used -= bytes;
    if (overdraft?.account !== account) return;
    const repaid = Math.min(bytes, overdraft.bytes);
    overdraft.bytes -= repaid;
    this.#used += repaid;
    if (overdraft.bytes === 0) this.#overdrafts[direction] = undefined;
  }

  /** What is queued lies within the window, as far as that goes. */
  #resize(account: Account, queued: number, window: number): void {
    this.#used += Math.max(queued, window) - Math.max(account.queued, account.window);
    this.#windows += window - account.window;
    account.queued = queued;
    account.window = window;
  }

  /** Free room goes to the smallest calls and an overdraft to the oldest, so that neither kind can starve the other. */
  #serve(): void {
    if (this.#waiters.size === 0) return;
    const offer = (waiter: Waiter, mayOverdraw: boolean): void => {
      if (!this.#grant(waiter.account, waiter.direction, waiter.bytes, mayOverdraw)) return;
      this.#waiters.delete(waiter);
      waiter.outcome.resolve();
    };
    const sizeOf = ({ account, direction, bytes }: Waiter): number => account[direction] + bytes;
    const fitting = [...this.#waiters].filter(({ bytes }) => this.#fits(bytes, CEILINGS.small));
    for (const waiter of fitting.sort((a, b) => sizeOf(a) - sizeOf(b))) offer(waiter, false);
    for (const waiter of [...this.#waiters].sort((a, b) => a.account.number - b.account.number)) offer(waiter, true);
  }

  /** Queued data cannot be asked to wait, so the calls that have left the most unread are ended. */
  #shed(): void {
    while (this.#used > this.options.bytes) {
      let worst: Account | undefined;
      for (const account of this.#accounts) if (account.queued > (worst?.queued ?? TINY_BYTES)) worst = account;
      if (!worst) return;
      this.#refuse(worst, `this call had the most unread data, ${formatBytes(worst.queued)}`);
    }
  }

  /** V8 would let several times the budget pile up. So room that large buffers have left is used only once they are gone. */
  #discard(bytes: number): void {
    this.#garbage += bytes;
    if (this.#garbage < GARBAGE_BYTES || this.#isCollecting) return;
    this.#isCollecting = true;
    // By then, the call that held them has unwound.
    setTimeout(() => {
      this.options.collectGarbage();
      this.#garbage = 0;
      this.#isCollecting = false;
      this.#serve();
    }, 1);
  }

  #tick(): void {
    for (const waiter of this.#waiters) {
      if (++waiter.ticks > limits.bufferWaitSeconds)
        this.#refuse(waiter.account, `this call found no room in ${limits.bufferWaitSeconds} s`);
    }
    for (const account of this.#accounts) {
      if (this.#waiters.size === 0) break;
      if (account.stalledTicks === undefined || account.request + account.reply <= SMALL_BYTES) continue;
      if (++account.stalledTicks > limits.bufferStallSeconds)
        this.#refuse(account, `this call's data has stalled for ${limits.bufferStallSeconds} s while others wait`);
    }
    for (const direction of DIRECTIONS) this.#passOnIfSlow(direction);
    this.#serve();
    if (this.#waiters.size > 0) return;
    clearInterval(this.#ticker);
    this.#ticker = undefined;
  }

  #passOnIfSlow(direction: Direction): void {
    const overdraft = this.#overdrafts[direction];
    if (!overdraft) return;
    const isSlow = overdraft.bytes - overdraft.bytesAtTick < BRISK_BYTES;
    overdraft.bytesAtTick = overdraft.bytes;
    if (!isSlow || !this.#fits(overdraft.bytes, CEILINGS.slowOverdraft)) return;
    this.#used += overdraft.bytes;
    this.#overdrafts[direction] = undefined;
  }

  #refuse(account: Account, reason: string): void {
    const { owner, bytes, setting } = this.options;
    const error = new HostlerError(
      "capacity_unavailable",
      `${owner}'s memory budget of ${formatBytes(bytes)} is used up, and ${reason}; ` +
        `make fewer large calls at once, or raise ${setting}`,
      { details: { limit: "bufferBytes" } },
    );
    this.options.refused(error);
    account.refuse(error);
  }
}
