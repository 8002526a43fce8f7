import { readdirSync } from "node:fs";
import type { Helper } from "../../linux/helper.js";
import { findProgram } from "../../linux/packages.js";
import { unless } from "../../wire/errors.js";
import { SMART_DEVICE } from "../../wire/helper.js";
import type { SmartReport } from "../../wire/report.js";
import { Cached } from "./cached.js";

/** A question can restart a disk's idle timer, so they are rarer than most such timers. */
const KEEP_MS = 3 * 3_600_000;
const MOST_DISKS = 64;
const MOST_AT_ONCE = 4;

export class SmartReadings {
  #disks = new Map<string, Cached<SmartReport>>();
  /** Each reading is a process of the helper's. They queue in a few lanes, so that one dead disk holds up only some. */
  readonly #lanes: Promise<unknown>[] = [];
  #asked = 0;

  constructor(private readonly helper: Pick<Helper, "call">) {}

  async all(): Promise<SmartReport[]> {
    const names = (findProgram("smartctl") && unless(["ENOENT"], () => readdirSync("/sys/block"))) || [];
    const devices = names.filter((name) => SMART_DEVICE.test(name)).slice(0, MOST_DISKS);
    const readingOf = (device: string): Cached<SmartReport> =>
      this.#disks.get(device) ?? new Cached(KEEP_MS, (last) => this.#read(device, last));
    this.#disks = new Map(devices.map((device) => [device, readingOf(device)]));
    return (await Promise.all([...this.#disks.values()].map((disk) => disk.get()))).flatMap((report) => report ?? []);
  }

  async #read(device: string, last: SmartReport | undefined): Promise<SmartReport | undefined> {
    const lane = this.#asked++ % MOST_AT_ONCE;
    const answer = Promise.resolve(this.#lanes[lane]).then(() => this.helper.call("smart", { device }));
    this.#lanes[lane] = answer.catch(() => {});
    const { asleep, reading } = await answer;
    if (asleep) return { ...last, device, asleep };
    return reading && { device, asleep, readAt: new Date().toISOString(), ...reading };
  }
}
