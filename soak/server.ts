// One instance and its model. Its server sleeps for a number of seconds that no other does, by which it can be counted.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { allProcesses, isBeingKilled } from "../src/linux/processes.js";
import type * as Sdk from "../src/sdk/index.js";
import { unless } from "../src/wire/errors.js";
import { type Contents, eitherOf, FILE_NAMES, FileModel, type FileName } from "./model.js";
import { STORAGE } from "./site.js";
import { Violation } from "./tally.js";
import { guestOf } from "./victims.js";
import { type Call, type Driver, Interrupted, orInterrupted, type Subject, unlessCode, type World } from "./world.js";

const POLL_MS = 100;
let lastSeconds = 10_000_000;

export class ServerSubject implements Subject {
  isStruck = false;
  readonly command = ["sleep", `${++lastSeconds}`];
  readonly backups = new Map<string, FileModel[]>();
  /** More than one only while a restore is in doubt. */
  #files = [new FileModel()];
  /** Names its server's process. Undefined while there is a reason for a new one. */
  #run: string | undefined;
  #strikes = 0;
  #wasStarved = false;
  #instance: Sdk.Instance | undefined;

  constructor(
    private readonly world: World,
    readonly id: string,
    readonly driver: Driver,
  ) {}

  strike(): void {
    this.isStruck = true;
    this.#strikes++;
    if (this.driver === "vm") for (const files of this.#files) files.loseCache();
  }

  starve(): void {
    this.#wasStarved = true;
    if (this.driver === "container") for (const files of this.#files) files.loseCache();
  }

  async declare(): Promise<void> {
    const { world, id } = this;
    // A restore test would run a second server of the same name.
    const backup = { storage: STORAGE, test_every: 0 };
    const policy = { restart: "always", restart_delay: "50ms", restart_limit: 1000, backup };
    world.site.declare(id, { ...this.#launch(), ...policy });
    world.subjects.add(this);
    await world.insist(() => this.#call("reload", (options) => world.hostler.instances.reload(options)));
    this.#instance = await world.insist(() => this.#call("get", (options) => world.hostler.instances.get(id, options)));
    await this.#start();
  }

  /** It must come to run by itself, once, with its files. */
  check(): Promise<void> {
    return this.world.insist(async () => {
      const strikes = this.#strikes;
      const run = await this.#awaitRun();
      if (this.#run !== undefined && run !== this.#run && !this.isStruck)
        throw new Violation("stopped", `the server of ${this.id} was ${this.#run}, and is now ${run}`);
      this.#run = run;
      const read = (name: FileName): Promise<string | undefined> =>
        this.#call("read", (options) => unlessCode("not_found", this.instance.files.readText(name, options)));
      const seen = {} as Contents;
      for (const name of FILE_NAMES) seen[name] = (await read(name)) ?? "";
      this.#files = eitherOf(this.#files, seen, this.id);
      if (strikes === this.#strikes) this.isStruck = false;
    });
  }

  async write(name: FileName, text: string): Promise<void> {
    const acknowledged = this.#files.map((files) => files.write(name, text, "replace"));
    await this.#call("write", (options) => this.instance.files.write(name, text, options)).catch((error: unknown) => {
      // A guest's allowance comes back a moment after the host's space does.
      const isLate = this.#isGuest && this.#wasStarved && error instanceof Violation && error.kind === "refused";
      throw isLate && error.message.includes("disk is full") ? new Interrupted(false, error.message) : error;
    });
    for (const narrow of acknowledged) narrow();
  }

  async restart(): Promise<void> {
    this.#run = undefined;
    const deaths = this.world.agent.deaths;
    const result = await orInterrupted(this.#call("restart", (options) => this.instance.restart(options)));
    // A start that fails is not tried again, but one that the agent's death cut short is.
    if (result instanceof Interrupted && (deaths === this.world.agent.deaths || this.isStruck)) await this.#start();
    await this.check();
  }

  /** `meanwhile` is time for faults, through which it must stay down. */
  async stopAndStart(meanwhile: () => Promise<void>): Promise<void> {
    const { world } = this;
    this.#run = undefined;
    await world.insist(() => this.#call("stop", (options) => this.instance.stop(options)));
    await meanwhile();
    const { state } = await world.insist(() => this.#call("get", (options) => this.instance.refresh(options)));
    if (state !== "stopped" || this.#processes().length > 0)
      throw new Violation("wrong state", `${this.id} was stopped, and is ${state} with [${this.#processes()}]`);
    await this.#start();
  }

  async backUp(): Promise<void> {
    const { world } = this;
    const { backups } = await this.#call("backup", (options) => world.hostler.backups.create(this.id, options));
    for (const { id } of backups) {
      world.backups.add(id);
      this.backups.set(
        id,
        this.#files.map((files) => files.copy()),
      );
    }
  }

  async restore(from: string): Promise<void> {
    const files = (this.backups.get(from) ?? []).map((each) => each.copy());
    this.#run = undefined;
    this.#files.push(...files);
    const order = { from, confirm: true };
    await this.#call("restore", (options) => this.world.hostler.backups.restore(this.id, { ...order, ...options }));
    this.#files = files;
    await this.check();
  }

  async destroy(): Promise<void> {
    const { world } = this;
    world.subjects.delete(this);
    world.site.declare(this.id);
    const remove: Call<void> = async (options) => {
      const instance = await world.hostler.instances.get(this.id, options);
      await instance.remove({ confirm: true, volumes: true, ...options });
    };
    await world.insist(() => this.#call("remove", (options) => unlessCode("not_found", remove(options))));
    if (this.#processes().length > 0) throw new Violation("process", `the server of ${this.id} outlived its instance`);
    rmSync(this.#root, { recursive: true, force: true });
  }

  get instance(): Sdk.Instance {
    return this.#instance as Sdk.Instance;
  }

  get #isGuest(): boolean {
    return this.driver === "container" || this.driver === "vm";
  }

  get #root(): string {
    return join(this.world.site.folder, "roots", this.id);
  }

  #launch(): object {
    const { driver, command, id } = this;
    if (this.#isGuest) return { driver, image: "minimal", args: command, network: "none" };
    const script = `trap 'exit 0' TERM; ${command.join(" ")} & wait`;
    const stack = driver === "compose" ? this.world.compose?.project(id, { server: script }) : undefined;
    if (stack)
      return { root: stack.workdir, env: stack.env, docker_compose: { file: stack.file, project: stack.project } };
    mkdirSync(this.#root);
    writeFileSync(join(this.#root, "settings"), "a root that is empty is not backed up");
    return { root: this.#root, executable: command[0], args: command.slice(1) };
  }

  async #start(): Promise<void> {
    const start: Call<unknown> = (options) => unlessCode("conflict", this.instance.start(options));
    await this.world.insist(() => this.#call("start server", start));
    await this.check();
  }

  async #awaitRun(): Promise<string> {
    const { agent, patienceMs } = this.world;
    const [end, deaths] = [performance.now() + patienceMs, agent.deaths];
    for (;;) {
      const { state, detail } = await this.#call("get", (options) => this.instance.refresh(options));
      const isOrphaned = this.isStruck && !this.#hasGuest();
      const [run, ...others] = state === "running" && this.driver === "vm" ? await this.#inVm() : this.#processes();
      if (others.length > 0) throw new Violation("doubled", `${this.id} has the servers ${run} and ${others}`);
      if (state === "running" && run && !isOrphaned) return run;
      const how = `${this.id} is ${state} (${detail}) with ${run ?? "no server"}`;
      if (this.#run !== undefined && !this.isStruck) throw new Violation("stopped", how);
      if (deaths !== agent.deaths) throw new Interrupted(true, how);
      if (performance.now() > end) throw new Violation("stuck", how);
      await sleep(POLL_MS);
    }
  }

  /** A server outlives its killed keeper until the agent has heard of that. */
  #hasGuest(): boolean {
    const guest = guestOf(this.world.site, this);
    return guest !== undefined && !isBeingKilled(guest.pid);
  }

  #processes(): string[] {
    const wanted = `${this.command.join("\0")}\0`;
    const runsIt = (pid: number): boolean =>
      unless(["ENOENT", "ESRCH"], () => readFileSync(`/proc/${pid}/cmdline`, "latin1"))?.endsWith(wanted) === true;
    return allProcesses().flatMap(({ pid, startTicks }) => (runsIt(pid) ? `${pid}@${startTicks}` : []));
  }

  async #inVm(): Promise<string[]> {
    const line = 'for pid in $(pidof sleep); do cut -d " " -f 1,22 /proc/$pid/stat; done';
    const look: Call<Sdk.ExecResult> = async (options) =>
      (await this.world.hostler.get(this.id, options)).exec(line, options);
    return (await this.#call("exec", look)).stdout.split("\n").filter(Boolean);
  }

  #call<T>(name: string, work: Call<T>): Promise<T> {
    return this.world.call(name, this, work);
  }
}
