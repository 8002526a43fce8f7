import { setTimeout as sleep } from "node:timers/promises";
import type * as Sdk from "../src/sdk/index.js";
import type { Dice } from "./dice.js";
import { FILE_NAMES, type FileName } from "./model.js";
import { removeVolume, SandboxSubject, SERVED_PORT } from "./sandbox.js";
import { ServerSubject } from "./server.js";
import { Violation } from "./tally.js";
import { type Call, type Driver, Interrupted, orInterrupted, unlessCode, type World } from "./world.js";

/** A life other than that of a sandbox in a container. Each costs seconds. */
export type SlowLife = "vm sandbox" | `${Driver} server`;

/** So that most kills find sandboxes at rest as well as in a call. */
const HELD = 3;
const SANDBOX_STEPS = { write: 30, append: 25, check: 10, flush: 6, pause: 16, stop: 3, fork: 6, rollback: 2 };
const SERVER_STEPS = { write: 30, restart: 10, stop: 10, backup: 25, restore: 20 };
/** Neither may run out because the clock was stepped. */
const LIMITS = { idleTimeoutSec: 7200, lifetimeSec: 30 * 86_400 };

/** Makes workloads, does things to them at random, checks them and destroys them. */
export class Client {
  /** With the number of steps that each has left. */
  readonly #held = new Map<SandboxSubject, number>();
  #names = 0;

  constructor(
    private readonly world: World,
    private readonly name: string,
    private readonly dice: Dice,
  ) {}

  /** `next` says what to make, until it says nothing. */
  async run(next: (dice: Dice) => SlowLife | "container sandbox" | undefined): Promise<void> {
    const { tally } = this.world;
    for (let life = next(this.dice); life; life = next(this.dice)) {
      const [driver, kind] = life.split(" ") as [Driver, string];
      await tally.recording(() => (kind === "server" ? this.#liveServer(driver) : this.#create(driver === "vm")));
      while (this.#held.size >= HELD) await this.#advance();
    }
    while (this.#held.size > 0) await this.#advance();
  }

  #newName(): string {
    return `${this.name}-${++this.#names}`;
  }

  #fileName(): FileName {
    return this.dice.oneOf(FILE_NAMES) ?? "a";
  }

  #take(subject: SandboxSubject): void {
    this.#held.set(subject, this.dice.whole(0, this.dice.chance(0.03) ? 30 : 2));
  }

  async #create(vm: boolean): Promise<void> {
    const { world, dice } = this;
    const id = this.#newName();
    const network = dice.weighted({ none: 80, public: 14, "allow=": 6 });
    const request: Sdk.CreateOptions = {
      ...{ id, network, driver: vm ? "vm" : "container", ...(dice.chance(0.3) && LIMITS) },
      ports: network !== "none" && dice.chance(0.5) ? [SERVED_PORT] : [],
      mounts: !vm && dice.chance(0.05) ? [{ source: id, target: "/volume" }] : [],
    };
    const find: Call<Sdk.Sandbox | undefined> = (options) =>
      unlessCode("sandbox_not_found", world.hostler.get(id, options));
    const result = await orInterrupted(
      world.call("create", undefined, (options) => world.hostler.create({ ...request, ...options })),
    );
    const sandbox =
      result instanceof Interrupted ? await world.insist(() => world.call("get", undefined, find)) : result;
    if (!sandbox) {
      for (const { source } of request.mounts ?? []) await removeVolume(world, source);
      // While the disk is full, all would be refused as fast as they are asked for.
      if (world.isFull) await sleep(100);
      return;
    }
    const subject = new SandboxSubject(world, sandbox);
    this.#take(subject);
    if (result instanceof Interrupted && !result.inDoubt)
      throw new Violation("wrong state", `${id} exists, though ${result.message}`);
    await subject.check();
  }

  async #advance(): Promise<void> {
    const { world, dice } = this;
    const [subject, steps] = dice.oneOf([...this.#held]) as [SandboxSubject, number];
    this.#held.delete(subject);
    await world.tally.recording(async () => {
      if (steps === 0) return dice.chance(0.1) ? this.#overtake(subject) : subject.check();
      if ((await orInterrupted(this.#step(subject))) instanceof Interrupted) await subject.check();
      this.#held.set(subject, steps - 1);
    });
    if (this.#held.has(subject)) return;
    await world.tally.recording(() => subject.destroy());
    world.tally.count("lifetimes");
    world.tally.count(`lives: ${subject.driver} sandbox`);
  }

  async #step(subject: SandboxSubject): Promise<void> {
    if (!subject.isRunning) return subject.check();
    const write = (): Promise<void> => subject.write(this.#fileName(), this.#newName());
    const steps = {
      write,
      append: () => subject.append(this.#fileName(), `+${this.#newName()}`),
      check: () => subject.check(),
      flush: () => subject.flush(),
      pause: () => subject.pause(false),
      stop: () => subject.pause(true),
      fork: () => subject.fork(this.dice.whole(1, 2), this.#newName(), (copy) => this.#take(copy)),
      rollback: () => subject.rollBack(this.#newName(), write),
    };
    await steps[this.dice.weighted(SANDBOX_STEPS)]();
  }

  /** Leaves a change under way for the destroy that follows. What becomes of the change does not matter. */
  async #overtake({ sandbox, isRunning }: SandboxSubject): Promise<void> {
    (isRunning ? sandbox.pause() : sandbox.resume()).catch(() => {});
    await sleep(this.dice.between(0, 20));
  }

  async #liveServer(driver: Driver): Promise<void> {
    const { world, dice } = this;
    const server = new ServerSubject(world, this.#newName(), driver);
    const slowly = (work: () => Promise<void>): Promise<void> => (dice.chance(0.5) ? world.maybeSpared(work) : work());
    const steps = {
      write: () => server.write(this.#fileName(), this.#newName()),
      restart: () => server.restart(),
      stop: () => server.stopAndStart(() => sleep(dice.between(0, 2000))),
      backup: () => slowly(() => server.backUp()),
      restore: async () => {
        const from = dice.oneOf([...server.backups.keys()]);
        if (from) await slowly(() => server.restore(from));
      },
    };
    const random = (): keyof typeof steps => dice.weighted(SERVER_STEPS);
    await world.tally.recording(async () => {
      await server.declare();
      for (const step of ["write", random(), "backup", "write", random(), "restore", random()] as const)
        if ((await orInterrupted(steps[step]())) instanceof Interrupted) await server.check();
      await server.check();
    });
    await world.tally.recording(() => server.destroy());
    world.tally.count(`lives: ${driver} server`);
  }
}
