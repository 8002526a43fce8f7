import { HostlerError } from "./errors.js";
import type { Direction, Share } from "./share.js";

/** What an account asks of its budget, which alone changes the account's figures. */
export interface Ledger {
  reserve(account: Account, direction: Direction, bytes: number, signal?: AbortSignal): Promise<void> | undefined;
  release(account: Account, direction: Direction, bytes: number): void;
  queue(account: Account, bytes: number): void;
  widen(account: Account, bytes: number): boolean;
  narrow(account: Account, bytes: number): void;
  /** What the account still waits for fails with `error`. */
  close(account: Account, error: () => HostlerError): void;
}

/** A share of a real budget. Once it is closed, whatever is still unwinding can neither take nor give back. */
export class Account implements Share {
  copies = 1;
  request = 0;
  reply = 0;
  queued = 0;
  window = 0;
  /** For how long its peer has held it up while others waited. Undefined if it does not depend on its peer. */
  stalledTicks: number | undefined;
  readonly #listeners = new Set<(error: HostlerError) => void>();
  #isOpen = true;
  #refusal: HostlerError | undefined;

  /** An older call has a lower `number`. */
  constructor(
    private readonly ledger: Ledger,
    readonly number: number,
  ) {}

  reserve(direction: Direction, bytes: number, signal?: AbortSignal): Promise<void> | undefined {
    if (!this.#isOpen) return Promise.reject(this.#ending());
    return bytes > 0 ? this.ledger.reserve(this, direction, this.copies * bytes, signal) : undefined;
  }

  release(direction: Direction, bytes: number): void {
    if (this.#isOpen) this.ledger.release(this, direction, Math.min(this.copies * bytes, this[direction]));
  }

  reserved(direction: Direction): number {
    return this[direction] / this.copies;
  }

  queue(bytes: number): void {
    if (this.#isOpen && bytes !== 0) this.ledger.queue(this, Math.max(bytes, -this.queued));
  }

  widen(bytes: number): boolean {
    return this.#isOpen && this.ledger.widen(this, bytes);
  }

  narrow(bytes: number): void {
    if (this.#isOpen) this.ledger.narrow(this, Math.min(bytes, this.window));
  }

  awaitPeer(isAwaited: boolean): void {
    this.stalledTicks = isAwaited ? 0 : undefined;
  }

  onRefused(listener: (error: HostlerError) => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  close(): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    this.ledger.close(this, () => this.#ending());
  }

  /** For the budget. */
  refuse(error: HostlerError): void {
    this.#refusal = error;
    this.close();
    for (const listener of this.#listeners) listener(error);
  }

  #ending(): HostlerError {
    return this.#refusal ?? new HostlerError("cancelled", "the caller has gone");
  }
}
