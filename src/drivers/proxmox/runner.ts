import { uptime } from "node:os";
import type { Check } from "../../core/driver.js";
import type { Run, Runner } from "../../core/instances/runner.js";
import type { Launch, ProxmoxLaunch } from "../../core/instances/spec.js";
import { within } from "../../wire/deadline.js";
import { HostlerError, hasCode, messageOf } from "../../wire/errors.js";
import { type Guest, guestStatus } from "./api/guests.js";
import { startGuest } from "./api/lifecycle.js";
import type { Bindings } from "./bindings.js";
import { diagnose } from "./diagnose.js";
import type { Entries } from "./entries.js";
import { fit } from "./fit.js";
import { drain, journalled } from "./journal.js";
import type { ProxmoxParts } from "./parts.js";
import { GuestRun } from "./run.js";
import { Watch } from "./watch.js";

/** The API shows no more of a guest's health than that it stays up. That of a restore test must, for this many looks. */
const TRIAL_POLLS = 5;
/** How far a start that is worked out from an uptime may be from the one that was recorded. */
const SLACK_MS = 10_000;

type Launched = Launch & ProxmoxLaunch;

export class ProxmoxRunner implements Runner<Launched> {
  readonly #watch: Watch;

  constructor(
    private readonly parts: ProxmoxParts,
    private readonly bindings: Bindings,
    private readonly entries: Entries,
  ) {
    this.#watch = new Watch(parts);
  }

  async probe(): Promise<Check[]> {
    return this.parts.isConfigured ? diagnose(this.parts) : [];
  }

  start(id: string, launch: Launched, signal: AbortSignal): Promise<Run> {
    return this.bindings.inTurn(id, async () => {
      const { client, leaving } = this.parts;
      const slot = this.bindings.slotOf(id);
      await drain(client, slot, leaving);
      const { vmid, isTrial } = await this.bindings.require(id, launch, signal);
      const remarks = await fit(this.parts, this.entries, { vmid, launch, slot, signal });
      await journalled(slot, signal, (work) => startGuest(client, vmid, work));
      const run = this.#runOf(id, vmid, await guestStatus(client, vmid, signal), remarks);
      if (isTrial) await this.#requireStaying(run, signal);
      return run;
    });
  }

  async adopt(id: string, launch: Launched, signal: AbortSignal): Promise<Run | undefined> {
    const isNew = !this.bindings.find(id);
    if (isNew && !(launch.vmid && this.parts.isConfigured && (await this.#takeOver(id, launch, signal))))
      return undefined;
    return this.bindings.inTurn(id, async () => {
      const { client, leaving } = this.parts;
      const slot = this.bindings.slotOf(id);
      // A shutdown is left to the stop that goes on with it, which has a budget.
      if (!slot.get()?.intent.types.includes("vzshutdown")) await drain(client, slot, leaving);
      const { vmid = 0, startedAt = 0 } = this.bindings.find(id) ?? {};
      const guest = (await this.bindings.present(id, signal)) && (await guestStatus(client, vmid, signal));
      // One that went down with the machine has not crashed.
      if (!guest?.isRunning && startedAt < Date.now() - 1000 * uptime()) return undefined;
      const fitting = { vmid, launch, slot, signal };
      const unfit = (error: unknown): string[] => [`it is not as declared until its next start: ${messageOf(error)}`];
      return this.#runOf(id, vmid, guest, isNew ? await fit(this.parts, this.entries, fitting).catch(unfit) : []);
    });
  }

  /** False if there is no such guest, or it is not free. A start says which. */
  #takeOver(id: string, launch: ProxmoxLaunch, signal: AbortSignal): Promise<boolean> {
    return this.bindings.require(id, launch, signal).then(
      () => true,
      (error: unknown) => {
        const isFinal = hasCode(error, "not_found", "conflict") && error.details.reason !== "locked";
        return isFinal ? false : Promise.reject(error);
      },
    );
  }

  #runOf(id: string, vmid: number, guest: Guest | undefined, remarks: string[]): GuestRun {
    const seen = Date.now() - 1000 * (guest?.uptimeSeconds ?? 0);
    const recorded = this.bindings.find(id)?.startedAt ?? seen;
    const startedAt = guest?.isRunning && Math.abs(seen - recorded) > SLACK_MS ? seen : recorded;
    this.bindings.update(id, { startedAt });
    return new GuestRun(this.parts, this.bindings, this.#watch, { id, vmid, startedAt, guest, remarks });
  }

  async #requireStaying(run: GuestRun, signal: AbortSignal): Promise<void> {
    const deadline = { ms: TRIAL_POLLS * this.parts.settings.pollMs, waitingFor: "the guest", signal };
    try {
      await within(deadline, run.ended).catch(() => signal.throwIfAborted());
      if (!(await run.lingers()))
        throw new HostlerError("internal_error", "its guest stopped right after it had started");
    } catch (error) {
      run.release();
      throw error;
    }
  }
}
