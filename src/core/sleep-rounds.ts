import { restIfIdle, standingOf } from "./operations/sleep.js";
import type { Core } from "./parts.js";
import { dueRest, firstToGiveWay, maySleep, type Sleeper } from "./sleep-policy.js";
import type { Workload } from "./workload.js";

/** Keeps the periodic work on one workload from overlapping. */
export interface Attendance {
  isFree(workload: Workload): boolean;
  /** Never rejects. */
  attend(workload: Workload, work: () => Promise<unknown>): Promise<void>;
}

/** Measures the workloads that may sleep, and puts those to rest whose time has come. */
export class SleepRounds {
  #surveying = false;
  #relieving = false;

  constructor(
    private readonly core: Core,
    private readonly attendance: Attendance,
  ) {}

  /** Call each second. A round that is still under way is not doubled. */
  async run(): Promise<void> {
    if (this.#surveying) return;
    this.#surveying = true;
    try {
      this.#relieve([...(await this.#survey()), ...this.core.otherSleepers()]);
    } catch (err) {
      this.core.log.debug({ err }, "could not apply the sleep policy");
    } finally {
      this.#surveying = false;
    }
  }

  /** Returns those that stay awake. */
  async #survey(): Promise<Sleeper[]> {
    const { core, attendance } = this;
    const sleepy = core.registry
      .all()
      .filter(({ record }) => maySleep(record.spec.sleep) && record.status !== "asleep");
    const traffic = sleepy.some(({ link }) => link) ? await core.networks.traffic() : undefined;
    // What a checkpoint or a snapshot costs is not the workload's own doing.
    return sleepy.filter(attendance.isFree).flatMap((workload) => {
      const { link, load, metrics, record, tether } = workload;
      const cores = ((metrics.latest?.cpuPercent || 0) / 100) * record.spec.limits.cpus;
      if (tether) load.sample(cores, link && traffic?.get(link.slot));
      const rest = (pressed: boolean): Promise<void> =>
        attendance.attend(workload, () => restIfIdle(core, workload, pressed));
      const standing = standingOf(workload);
      if (!dueRest(standing)) return { ...standing, giveWay: () => rest(true) };
      void rest(false);
      return [];
    });
  }

  /** One at a time, since each may be enough. */
  #relieve(sleepers: Sleeper[]): void {
    const chosen = this.#relieving ? undefined : firstToGiveWay(sleepers);
    if (!chosen || !this.core.capacity.isPressed) return;
    this.#relieving = true;
    void chosen.giveWay().then(() => {
      this.#relieving = false;
    });
  }
}
