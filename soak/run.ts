// The order of a run: a first life on each driver, a calm stretch, the storm, and the audit.
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { hostChanges, hostState } from "../scripts/host-state.js";
import { HostlerError } from "../src/wire/errors.js";
import { ComposeEngine } from "../test/support/compose.js";
import { Agent } from "./agent.js";
import { Client, type SlowLife } from "./client.js";
import { Dice } from "./dice.js";
import { Faults } from "./faults.js";
import { growthOf, type Weight, weigh } from "./flatness.js";
import { leaksIn, takeInventory, takeLiveInventory } from "./leaks.js";
import { plantInWorkloads, plantLeaks } from "./plants.js";
import type { Settings } from "./settings.js";
import { Site, STORAGE } from "./site.js";
import { Tally, Violation } from "./tally.js";
import { World } from "./world.js";

const SLOW_LIVES: Record<SlowLife, number> = {
  "vm sandbox": 50,
  "process server": 25,
  "container server": 17,
  "compose server": 5,
  "vm server": 3,
};
const PROGRESS_MS = 15_000;
/** The agent collects unused data every ten seconds. */
const TIDYING_MS = 30_000;

export interface Result extends Pick<Tally, "seconds" | "counts" | "violations"> {
  early: Weight;
  late: Weight;
}

export class Run {
  readonly #tally = new Tally();
  readonly #world: World;
  readonly #slowLives: Record<SlowLife, number>;

  constructor(
    private readonly settings: Settings,
    folder: string,
    private readonly cgroups: string[],
  ) {
    const site = new Site(folder, settings.drivers.includes("vm"));
    this.#world = new World(site, new Agent(site, this.#tally), this.#tally, settings.patience * 1000);
    const isWanted = (life: string): boolean =>
      ["container", ...settings.drivers].some((name) => life.startsWith(name));
    this.#slowLives = Object.fromEntries(
      Object.entries(SLOW_LIVES).filter(([life]) => isWanted(life)),
    ) as typeof SLOW_LIVES;
  }

  async perform(): Promise<Result> {
    const [world, tally, { settings }] = [this.#world, this.#tally, this];
    const { site, agent } = world;
    await site.prepare();
    const before = takeInventory(site, this.cgroups);
    const hostBefore = hostState();
    const progress = setInterval(() => this.#sayProgress(), PROGRESS_MS).unref();
    if (settings.drivers.includes("compose")) world.compose = await ComposeEngine.start();
    await agent.start();
    for (const driver of settings.drivers.includes("vm") ? (["container", "vm"] as const) : (["container"] as const))
      await (await world.hostler.create({ driver })).destroy();
    const assets = readdirSync(join(site.home, "assets"));

    await this.#stretch("warming up", 0.3 * settings.calm);
    const early = await weigh(agent);
    if (settings.plant) agent.order("leak", 20);
    await this.#stretch("calm", settings.calm);
    const late = await weigh(agent);
    for (const violation of growthOf(early, late)) tally.record(violation);
    tally.say(`weighed ${JSON.stringify({ early, late })}`);
    await (settings.plant ? plantInWorkloads(world) : this.#stretch("storm", settings.lifetimes, settings.kills));

    await tally.recording(() => this.#checkBackups());
    await tally.recording(() => this.#checkNoneIsLeft());
    await this.#audit(async () => leaksIn(takeLiveInventory(site, (await world.hostler.info()).warmSandboxes, assets)));
    await agent.kill("SIGTERM");
    await world.compose?.stop();
    if (settings.plant) plantLeaks(world, this.cgroups);
    await this.#audit(async () => leaksIn(takeInventory(site, this.cgroups), before));
    await this.#audit(async () => hostChanges(hostBefore, hostState()).map((change) => new Violation("host", change)));
    clearInterval(progress);
    const counts = Object.fromEntries(Object.entries(tally.counts).sort());
    return { seconds: tally.seconds, counts, early, late, violations: tally.violations };
  }

  /** Until that many sandboxes have lived in all, and with `kills`, until the agent has been killed that often. */
  async #stretch(name: string, lifetimes: number, kills?: number): Promise<void> {
    const [world, tally, { seed, slow, minutes, clients }] = [this.#world, this.#tally, this.settings];
    const dice = new Dice(seed).for(name);
    const isOver = (): boolean =>
      tally.seconds > 60 * minutes || (tally.of("lifetimes") >= lifetimes && tally.of("agent kills") >= (kills ?? 0));
    // Chance alone would leave a short storm without some of them.
    const owed = kills === undefined ? [] : (Object.keys(this.#slowLives) as SlowLife[]);
    const next = (own: Dice): SlowLife | "container sandbox" | undefined => {
      if (isOver()) return undefined;
      return owed.shift() ?? (own.chance(slow / 100) ? own.weighted(this.#slowLives) : "container sandbox");
    };
    tally.say(name);
    let working = true;
    const all = Array.from({ length: clients }, (_, index) => `${name[0]}${index}`);
    await Promise.all([
      new Faults(world, dice.for("faults")).run(() => !working, kills === undefined ? undefined : { kills, lifetimes }),
      Promise.all(all.map((client) => new Client(world, client, dice.for(client)).run(next))).finally(() => {
        working = false;
      }),
    ]);
  }

  async #checkBackups(): Promise<void> {
    const { backups: acknowledged, hostler } = this.#world;
    if (acknowledged.size === 0) return;
    const listed = (await hostler.backups.list()).backups.map(({ id }) => id);
    const lost = [...acknowledged].filter((id) => !listed.includes(id));
    if (lost.length > 0) throw new Violation("lost backup", `these are not listed: ${lost.join(" ")}`);
    await hostler.backups.check(STORAGE).catch((error: unknown) => {
      throw new Violation("lost backup", HostlerError.from(error).message);
    });
  }

  async #checkNoneIsLeft(): Promise<void> {
    const { hostler } = this.#world;
    const left = [...(await hostler.list()), ...(await hostler.instances.list())].map(({ id }) => id);
    if (left.length > 0) throw new Violation("doubled", `no client has asked for these, or still has them: ${left}`);
  }

  async #audit(look: () => Promise<Violation[]>): Promise<void> {
    const end = performance.now() + (this.settings.plant ? 500 : TIDYING_MS);
    await this.#tally.recording(async () => {
      while ((await look()).length > 0 && performance.now() < end) await sleep(250);
      for (const violation of await look()) this.#tally.record(violation);
    });
  }

  #sayProgress(): void {
    const tally = this.#tally;
    const figures = ["lifetimes", "agent kills", "backup: done"].map((name) => `${name} ${tally.of(name)}`);
    tally.say(`${figures.join(", ")}, violations ${tally.violations.length}`);
  }
}
