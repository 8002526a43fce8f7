// The pass that brings instances back to what is declared. The supervisor heals a crash; this takes over where it gives up.
import type { Instance } from "../instances/instance.js";
import { type Instances, isOutdated } from "../instances/instances.js";

const LONGEST_WAIT_MS = 30 * 60_000;
/** A crash loop that has been cut off rests this many times longer than other drift. */
const CRASHED_FACTOR = 6;
/** After this long as it should be, its past is forgotten. */
const STABLE_MS = 5 * 60_000;

interface Trouble {
  repairs: number;
  /** When it was first seen to be off since the last repair, or else when it was last repaired. */
  since: number;
  isOff: boolean;
}

export class Drift {
  readonly #troubles = new WeakMap<Instance, Trouble>();

  constructor(
    private readonly instances: Instances,
    private readonly periodMs: number,
  ) {}

  /** `now` is by the monotonic clock. */
  pass(now: number): void {
    for (const instance of this.instances.all()) {
      const trouble = this.#troubles.get(instance);
      if (instance.parts.core.queues.pending(instance.subject)) continue;
      if (!isOff(instance)) {
        if (trouble && now - trouble.since > STABLE_MS) this.#troubles.delete(instance);
        else if (trouble) trouble.isOff = false;
      } else if (!trouble?.isOff)
        this.#troubles.set(instance, { repairs: trouble?.repairs ?? 0, since: now, isOff: true });
      else if (now - trouble.since >= this.#waitMs(instance, trouble)) {
        this.#troubles.set(instance, { repairs: trouble.repairs + 1, since: now, isOff: false });
        this.#repair(instance);
      }
    }
  }

  #waitMs({ record }: Instance, { repairs }: Trouble): number {
    const first = this.periodMs * (record.state === "crashed" ? CRASHED_FACTOR : 1);
    return Math.min(first * 2 ** repairs, Math.max(first, LONGEST_WAIT_MS));
  }

  #repair(instance: Instance): void {
    const { state } = instance.spec;
    if (state && isAstray(instance)) {
      instance.console.say(`it is declared ${state}, and so is being ${state === "running" ? "started" : "stopped"}`);
      instance.update({ desired: state, restarts: 0 });
    }
    this.instances.bringIntoLine(instance).catch(() => {});
  }
}

function isOff(instance: Instance): boolean {
  return instance.record.removal !== undefined || !instance.isSettled || isAstray(instance) || isOutdated(instance);
}

function isAstray({ record: { spec, desired, declared, updating, removal, exitCode, askedAt } }: Instance): boolean {
  if (!spec.state || !declared || updating || removal) return false;
  if (spec.state === "stopped") return desired !== "stopped";
  const endedForGood = spec.restart.when === "never" && exitCode !== undefined && askedAt === undefined;
  return desired === "stopped" && !endedForGood;
}
