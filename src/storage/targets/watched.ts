import { HostlerError, messageOf } from "../../wire/errors.js";
import type { Connection, Site } from "./connection.js";
import type { Entry } from "./entry.js";
import { Lease } from "./lease.js";
import { type Pin, unavailable, unpin } from "./pin.js";
import { Schedule } from "./schedule.js";
import { isFolder, type Place, type TargetSpec, type TargetState, type TargetStatus } from "./target.js";

const DETACH_RETRY_MS = 30_000;

export interface WatchedOptions {
  connect(): Connection;
  changed(status: TargetStatus): void;
  tickMs: number;
}

/** Keeps one target in the state that is wanted of it. All that touches the target takes turns. */
export class Watched {
  #connection: Connection;
  readonly #schedule: Schedule;
  /** Undefined until the first look. */
  #state: TargetState | undefined;
  #detail = "it has not been looked at yet";
  #since = Date.now();
  /** The last look, while it is attached. */
  #seen: Partial<Pick<Pin, "identity" | "space">> | undefined;
  /** Whether we have let go of it on purpose, and not tried to attach it since. */
  #isLetGo = false;
  #isForgotten = false;
  #lease: Lease | undefined;
  /** Callers of `use`, waiting or at work. */
  #borrowers = 0;
  #turns: Promise<unknown> = Promise.resolve();
  #queued = 0;
  #nextStep: Promise<void> | undefined;

  constructor(
    readonly entry: Entry,
    private readonly options: WatchedOptions,
  ) {
    this.#connection = options.connect();
    this.#schedule = new Schedule(options.tickMs);
  }

  get status(): TargetStatus {
    const { spec, incarnation, site } = this.entry;
    const state = this.#state ?? "disconnected";
    return {
      spec,
      incarnation,
      state,
      ...(!this.#state && { unseen: true }),
      detail: this.#detail,
      since: this.#since,
      path: site.path,
      ...this.#seen?.space,
    };
  }

  /** Resolves when all that has been asked of it so far is over. */
  get quiet(): Promise<unknown> {
    return this.#turns;
  }

  tick(): void {
    if (this.#queued > 0 || (this.#isLetGo && this.entry.spec.state !== "attached" && !this.entry.mustMove)) return;
    if (!this.#seen && this.#connection.hasNews?.()) this.#schedule.hurry();
    if (this.#schedule.isDue) void this.#inTurn(() => this.#step({ insist: false }));
  }

  /** Takes a step that starts after this call. Those who wait for one share it. It never rejects. */
  refresh(): Promise<void> {
    this.#nextStep ??= this.#inTurn(() => {
      this.#nextStep = undefined;
      return this.#step({ insist: true });
    });
    return this.#nextStep;
  }

  async use<T>(work: (place: Place, lost: AbortSignal) => Promise<T>): Promise<T> {
    this.#borrowers++;
    try {
      if (this.entry.spec.state === "attached") await this.refresh();
      const { spec, site } = this.entry;
      const lease = this.#lease;
      if (spec.state !== "attached") throw this.#refusal(`it has been ${spec.state} on purpose; attach it again`);
      if (!lease || this.entry.mustMove) throw this.#refusal(this.#detail);
      const place = placeOf(spec, site, lease);
      return await lease.lend((lost) => work(place, lost));
    } finally {
      if (--this.#borrowers === 0) {
        if (this.entry.spec.state !== "attached" || this.entry.mustMove) this.#schedule.hurry();
        await this.#endLease();
      }
    }
  }

  /** Lets go of it and calls `forgotten`, unless it has been declared anew in the meantime. */
  forget(forgotten: () => void): Promise<void> {
    const { spec } = this.entry;
    return this.#inTurn(async () => {
      if (this.#isForgotten) return;
      await this.#letGo("release");
      if (this.entry.spec !== spec) return;
      forgotten();
      this.#isForgotten = true;
      this.#detail = "it has been removed";
    });
  }

  /** A server that is about to be let go is not asked: the spec may name another by now. */
  get #needsLook(): boolean {
    const { spec, site, mustMove } = this.entry;
    return this.#seen !== undefined && (isFolder(site) || (spec.state === "attached" && !mustMove));
  }

  #inTurn(work: () => Promise<void>): Promise<void> {
    this.#queued++;
    const turn = this.#turns.then(work).finally(() => this.#queued--);
    this.#turns = turn.catch(() => {});
    return turn;
  }

  async #step({ insist }: { insist: boolean }): Promise<void> {
    if (this.#isForgotten) return;
    try {
      if (this.#needsLook) await this.#observe(() => this.#connection.look(this.entry.spec));
      if (this.entry.mustMove) await this.#move();
      const { spec, locked } = this.entry;
      if (spec.state !== "attached") this.#report(spec.state, await this.#letGo("detach"));
      else if (locked) throw locked;
      else if (this.#seen) this.#report("attached", "");
      else if (insist || this.#schedule.isDue) await this.#attach(spec);
    } catch (error) {
      this.#report(this.#seen ? "attached" : "disconnected", messageOf(error));
      // One that is still in use must still be watched.
      this.#schedule.failed({ retryMs: this.#lease ? this.#connection.intervals.lookMs : DETACH_RETRY_MS });
    }
  }

  async #attach(spec: TargetSpec): Promise<void> {
    this.#isLetGo = false;
    await this.#observe(() => this.#connection.attach(spec));
    if (this.#seen) this.#report("attached", "");
  }

  async #observe(look: () => Promise<Pin | undefined>): Promise<void> {
    let pin: Pin | undefined;
    try {
      pin = await look();
    } catch (error) {
      this.#seen = undefined;
      this.#report("disconnected", messageOf(error));
      await this.#endLease(this.#refusal(this.#detail));
      // If this fails, the next try to attach meets the dead mount and says so.
      await this.#connection.abandon?.(error).catch(() => {});
      this.#schedule.failed(this.#connection.intervals);
      return;
    }
    if (pin?.identity !== this.#seen?.identity) await this.#endLease(this.#refusal("its folder has been replaced"));
    this.#seen = { identity: pin?.identity, space: pin?.space };
    this.#schedule.succeeded(this.#connection.intervals);
    if (this.#borrowers > 0 && !this.#lease) this.#lease = new Lease(pin);
    else await unpin(pin);
  }

  async #move(): Promise<void> {
    await this.#letGo("release");
    this.entry.move();
    this.#connection = this.options.connect();
    this.#schedule.hurry();
  }

  async #letGo(reason: "detach" | "release"): Promise<string> {
    if (this.#lease && !this.#lease.isIdle) {
      throw new HostlerError("conflict", `the storage "${this.entry.spec.id}" is in use; wait for that work to end`);
    }
    await this.#endLease();
    const remark = (await this.#connection.detach?.(reason)) ?? "";
    this.#seen = undefined;
    this.#isLetGo = true;
    return remark;
  }

  async #endLease(reason?: Error): Promise<void> {
    const lease = this.#lease;
    this.#lease = undefined;
    await lease?.end(reason);
  }

  #report(state: TargetState, detail: string): void {
    this.#detail = detail;
    if (state === this.#state) return;
    this.#state = state;
    this.#since = Date.now();
    this.options.changed(this.status);
  }

  #refusal(reason: string): HostlerError {
    return unavailable(`the storage "${this.entry.spec.id}" is not available: ${reason}`);
  }
}

function placeOf(spec: TargetSpec, { path }: Site, lease: Lease): Place {
  const keepFor = (work: Promise<unknown>): void => void lease.lend(() => work).catch(() => {});
  if (lease.pin) return { is: "folder", path, pinnedPath: lease.pin.pinnedPath, keepFor };
  if (spec.type === "sftp" || spec.type === "s3" || spec.type === "pbs") return { is: spec.type, spec };
  throw new HostlerError("unsupported", `the storage "${spec.id}" is ${spec.type}, and has no folder`);
}
