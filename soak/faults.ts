import { setTimeout as sleep } from "node:timers/promises";
import { sendSignal } from "../src/linux/processes.js";
import { MiB } from "../src/wire/limits.js";
import type { Dice } from "./dice.js";
import { doubledDisks } from "./leaks.js";
import { guestOf, routerOf } from "./victims.js";
import type { Subject, World } from "./world.js";

const TICK_MS = 20;
/** Far enough for daily work to fall due, and short of any lifetime. */
const FURTHEST_STEP_MS = 15 * 3_600_000;
const MEAN_GAP_MS = { strike: 2500, clock: 5000, router: 40_000, fill: 30_000 };
const REFILL_MS = 250;

type Minor = keyof typeof MEAN_GAP_MS;

/** Kills, fills and steps. The agent's deaths are paced by the sandboxes' lives, and the rest by time. */
export class Faults {
  #due: Record<Minor, number> = { strike: 0, clock: 0, router: 0, fill: 0 };
  #fullUntil = 0;
  #refillAt = 0;
  #leftBytes = 0;
  #startMs = 500;

  constructor(
    private readonly world: World,
    private readonly dice: Dice,
  ) {}

  /** With no `goal`, the agent is left alive and its disk free. Each kind comes early once, for short runs. */
  async run(isOver: () => boolean, goal?: { kills: number; lifetimes: number }): Promise<void> {
    const { world, dice } = this;
    const { tally, agent } = world;
    const minors: Minor[] = goal ? ["strike", "clock", "router", "fill"] : ["strike", "clock"];
    for (const minor of minors) this.#due[minor] = performance.now() + dice.between(0, 4000);
    const nextKill = (): number => {
      const [lifetimes, killsLeft] = [tally.of("lifetimes"), (goal?.kills ?? 0) - tally.of("agent kills")];
      if (!goal || killsLeft <= 0) return Number.POSITIVE_INFINITY;
      const mean = Math.max(1, (goal.lifetimes - lifetimes) / killsLeft);
      return lifetimes + mean * (dice.chance(0.15) ? dice.between(2, 6) : dice.between(0, 0.9));
    };
    for (let killAt = nextKill(); !isOver(); await sleep(TICK_MS)) {
      this.#tendDisk();
      if (!agent.exists) await agent.start();
      if (world.hasTruce) continue;
      for (const minor of minors.filter((each) => performance.now() > this.#due[each])) {
        this.#due[minor] = performance.now() + dice.between(0, 2 * MEAN_GAP_MS[minor]);
        this[minor]();
      }
      // No lifetime may end on a full disk, where a kill is at its worst.
      const isTime = tally.of("lifetimes") >= killAt || (world.isFull && Number.isFinite(killAt) && dice.chance(0.01));
      if (!isTime) continue;
      await sleep(dice.between(0, 100));
      if (world.hasTruce) continue;
      await this.#killAgent();
      killAt = nextKill();
    }
    this.#fullUntil = 0;
    this.#tendDisk();
    if (!agent.exists) await agent.start();
  }

  strike(): void {
    const { subjects, site, tally } = this.world;
    // The rare kinds would otherwise hardly ever be hit.
    const driver = this.dice.weighted({ container: 7, vm: 1, process: 2 });
    const ofKind = (wanted: string): Subject[] => [...subjects].filter((subject) => subject.driver === wanted);
    const subject = this.dice.oneOf(ofKind(driver)) ?? this.dice.oneOf(ofKind("container"));
    const guest = subject && guestOf(site, subject);
    if (!guest) return;
    subject.strike();
    this.world.note(`SIGKILL to the guest of ${subject.id}`);
    sendSignal(guest.pid, "SIGKILL");
    tally.count(subject.driver === "vm" ? "QEMU kills" : "guest agent kills");
  }

  clock(): void {
    this.world.agent.setClock(Math.round(this.dice.between(-1, 1) ** 3 * FURTHEST_STEP_MS));
    this.world.tally.count("clock steps");
  }

  router(): void {
    const router = routerOf(this.world.site);
    if (!router) return;
    this.world.note("SIGKILL to the router");
    sendSignal(router.pid, "SIGKILL");
    this.world.tally.count("router kills");
  }

  fill(): void {
    if (this.world.isFull) return;
    this.world.setFull(true);
    this.#leftBytes = this.dice.chance(0.7) ? 0 : Math.round(this.dice.between(0, 2 * MiB));
    this.#fullUntil = performance.now() + this.dice.between(500, 3000);
    this.#tendDisk();
    this.world.tally.count("full disks");
  }

  #tendDisk(): void {
    const { world } = this;
    const now = performance.now();
    if (!world.isFull) return;
    if (now > this.#fullUntil) {
      world.site.free();
      world.setFull(false);
    } else if (now > this.#refillAt) {
      world.site.fill(this.#leftBytes);
      this.#refillAt = now + REFILL_MS;
    }
  }

  async #killAgent(): Promise<void> {
    const { world, dice } = this;
    const { agent, tally } = world;
    const signal = dice.chance(0.03) ? "SIGTERM" : "SIGKILL";
    await agent.kill(signal);
    tally.count(signal === "SIGKILL" ? "agent kills" : "agent shutdowns");
    if (world.isFull) {
      world.site.fill(this.#leftBytes);
      tally.count("agent starts on a full disk");
    }
    for (const violation of doubledDisks(world.site)) tally.record(violation);
    if (dice.chance(0.1)) this.strike();
    if (dice.chance(0.02)) this.router();
    const [began, started] = [performance.now(), agent.start()];
    if (dice.chance(0.12)) {
      await sleep(dice.between(0.4, 1) * this.#startMs);
      await agent.kill("SIGKILL");
      tally.count("agent kills");
      tally.count("agent kills in recovery");
      return agent.start();
    }
    await started;
    this.#startMs = Math.min(2000, performance.now() - began);
  }
}
