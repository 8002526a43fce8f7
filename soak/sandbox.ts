// One sandbox and its model. Only the client that holds it calls it, so each answer says exactly what it may be like.
import type * as Sdk from "../src/sdk/index.js";
import { until } from "../src/wire/deadline.js";
import { HostlerError } from "../src/wire/errors.js";
import { type Contents, eitherOf, FILE_NAMES, FileModel, type FileName, Possible } from "./model.js";
import { Violation } from "./tally.js";
import { type Call, Interrupted, orInterrupted, type Subject, unlessCode, type World } from "./world.js";

export const SERVED_PORT = 80;
/** It is started once and by nobody else, so it is there for as long as nothing has stopped the sandbox. */
const WITNESS = ["httpd", "-f", "-p", `${SERVED_PORT}`, "-h", "/run"];
const LOOK = `hostname | tee /run/name; ps -o ppid,comm | grep -c '^ *1 httpd'
for name in ${FILE_NAMES.join(" ")}; do [ ! -e /$name ] || cat /$name; echo; done`;

export class SandboxSubject implements Subject {
  isStruck = false;
  /** More than one only while a rollback is in doubt. */
  #files = [new FileModel()];
  readonly #status = new Possible<string>("running");
  readonly #witnesses = new Possible(0);
  #strikes = 0;
  #wasStarved = false;

  constructor(
    private readonly world: World,
    readonly sandbox: Sdk.Sandbox,
  ) {
    world.subjects.add(this);
  }

  get id(): string {
    return this.sandbox.id;
  }

  get driver(): "container" | "vm" {
    return this.sandbox.info.driver as "container" | "vm";
  }

  get isRunning(): boolean {
    return this.#status.is("running");
  }

  strike(): void {
    this.isStruck = true;
    this.#strikes++;
    if (this.driver === "vm") for (const files of this.#files) files.loseCache();
  }

  starve(): void {
    this.#wasStarved = true;
    // A VM waits for space instead.
    if (this.driver !== "vm") for (const files of this.#files) files.loseCache();
  }

  /** Checks it against its model, and leaves it running, with a witness. */
  check(): Promise<void> {
    return this.world.insist(async () => {
      const strikes = this.#strikes;
      if (this.#status.values.length > 1)
        await this.#call("processes", (options) => afterRecovery(this.sandbox, options));
      const info = await this.#call("get", (options) => unlessCode("sandbox_not_found", this.sandbox.refresh(options)));
      const status = info?.status ?? "gone";
      if (this.isStruck) this.#status.allow("error");
      this.#status.observe(status, status === "error" ? "stopped" : "wrong state", `${this.id} (${info?.detail})`);
      if (status !== "running") await this.resume();
      await this.#look();
      if (strikes === this.#strikes) this.isStruck = false;
    });
  }

  async write(name: FileName, text: string): Promise<void> {
    const acknowledged = this.#files.map((files) => files.write(name, text, "replace"));
    await this.#writing("write", (options) => this.sandbox.files.write(`/${name}`, text, options));
    for (const narrow of acknowledged) narrow();
  }

  /** A command that ran twice would show. */
  async append(name: FileName, text: string): Promise<void> {
    const acknowledged = this.#files.map((files) => files.write(name, text, "append"));
    await this.#writing("exec", (options) => this.#run(`printf ${text} >> /${name}`, options));
    for (const narrow of acknowledged) narrow();
  }

  async flush(): Promise<void> {
    await this.#writing("exec", (options) => this.#run("sync -f /", options));
    for (const files of this.#files) files.flushed();
  }

  async pause(diskOnly: boolean): Promise<void> {
    const [before, after] = [this.#status.values, diskOnly ? "stopped" : "paused"];
    this.#status.allow(after);
    if (diskOnly) this.#witnesses.allow(0);
    const result = await orInterrupted(
      this.#writing("pause", (options) => this.sandbox.pause({ diskOnly, ...options })),
    );
    if (result instanceof Interrupted) {
      if (!result.inDoubt && !diskOnly) this.#status.set(...before);
      throw result;
    }
    // One that has died has no processes left to end.
    this.#status.set(diskOnly && this.isStruck ? result.status : after);
    if (diskOnly) this.#witnesses.set(0);
    else if (!this.isStruck) for (const files of this.#files) files.flushed();
  }

  async resume(): Promise<void> {
    this.#status.allow("running");
    await this.#call("resume", (options) => this.sandbox.resume(options));
    this.#status.set("running");
  }

  /** The copies of a fork that was in doubt are found by `label`, which they inherit and nobody else may have. */
  async fork(count: number, label: string, take: (copy: SandboxSubject) => void): Promise<void> {
    const { world } = this;
    await this.#call("update", (options) => this.sandbox.update({ labels: { fork: label }, ...options }));
    const result = await orInterrupted(this.#call("fork", (options) => this.sandbox.fork(count, options)));
    const find = async (): Promise<Sdk.Sandbox[]> => {
      const all = await world.insist(() => world.call("list", undefined, (options) => world.hostler.list(options)));
      return all.filter(({ id, info }) => info.labels.fork === label && id !== this.id);
    };
    for (const copy of result instanceof Interrupted ? await find() : [])
      await world.insist(() => this.#call("processes", (options) => afterRecovery(copy, options)));
    const copies = result instanceof Interrupted ? await find() : result;
    for (const sandbox of copies) take(this.#copyIn(sandbox));
    if (!(result instanceof Interrupted)) return;
    new Possible(0, result.inDoubt ? count : 0).observe(
      copies.length,
      "wrong state",
      `the number of forks of ${this.id}`,
    );
    throw result;
  }

  /** Takes a snapshot, does `meanwhile`, and rolls that back. */
  async rollBack(template: string, meanwhile: () => Promise<void>): Promise<void> {
    const { world, sandbox } = this;
    try {
      await this.#call("snapshot", (options) => sandbox.snapshot(template, options));
      const [files, witnesses] = [this.#files.map((each) => each.copy()), this.#copiedWitnesses];
      await meanwhile();
      this.#files.push(...files);
      this.#witnesses.allow(...witnesses);
      await this.#call("rollback", (options) => sandbox.rollback(template, options));
      this.#files = files;
      this.#witnesses.set(...witnesses);
    } finally {
      const remove: Call<boolean> = (options) => world.hostler.templates.remove(template, options);
      await world.insist(() => world.call("remove template", undefined, remove));
    }
  }

  async destroy(): Promise<void> {
    const { world, sandbox } = this;
    world.subjects.delete(this);
    await world.insist(() => this.#call("destroy", (options) => sandbox.destroy(options)));
    const find: Call<unknown> = (options) => unlessCode("sandbox_not_found", sandbox.refresh(options));
    if (await world.insist(() => this.#call("get", find)))
      throw new Violation("wrong state", `${this.id} is back after its destroy`);
    for (const { source } of sandbox.info.mounts) await removeVolume(world, source);
  }

  get #copiedWitnesses(): readonly number[] {
    return this.driver === "vm" ? [...this.#witnesses.values] : [0];
  }

  #copyIn(sandbox: Sdk.Sandbox): SandboxSubject {
    const copy = new SandboxSubject(this.world, sandbox);
    copy.#files = this.#files.map((files) => files.copy());
    copy.#witnesses.set(...this.#copiedWitnesses);
    copy.#wasStarved = this.#wasStarved;
    return copy;
  }

  async #look(): Promise<void> {
    const { stdout } = await this.#call("exec", (options) => this.sandbox.exec(LOOK, options));
    const [name = "", witnesses, ...texts] = stdout.split("\n");
    if (this.isStruck && !name) throw new Interrupted(true, `${this.id} died under a command`);
    new Possible(this.id).observe(name, "wrong state", `the hostname of ${this.id}`);
    if (this.isStruck) this.#witnesses.allow(0);
    this.#witnesses.observe(Number(witnesses), witnesses === "0" ? "stopped" : "doubled", `the servers in ${this.id}`);
    const seen = Object.fromEntries(FILE_NAMES.map((file, index) => [file, texts[index]])) as Contents;
    this.#files = eitherOf(this.#files, seen, this.id);
    if (witnesses !== "0") return this.#visit();
    this.#witnesses.allow(1);
    await this.#call("start", (options) => this.sandbox.start(WITNESS, options));
    this.#witnesses.set(1);
  }

  /** Its published port must lead to it, and to no other. */
  async #visit(): Promise<void> {
    const [port] = this.sandbox.info.ports;
    if (!port || this.#wasStarved) return;
    const url = `http://${port.address}:${port.hostPort}/name`;
    const answer = (): Promise<string | undefined> =>
      fetch(url, { signal: AbortSignal.timeout(2000) })
        .then((response) => response.text())
        .catch(() => undefined);
    const deadline = { ms: this.world.patienceMs, waitingFor: `the published port of ${this.id}` };
    const name = await until(deadline, async () => this.isStruck || (await answer())).catch(({ message }: Error) => {
      throw new Violation("stuck", message);
    });
    if (name !== true) new Possible(`${this.id}\n`).observe(name, "wrong state", `the sandbox at ${url}`);
    this.world.tally.count("visit: done");
  }

  async #run(line: string, options: Sdk.Abortable): Promise<void> {
    const { exitCode, stderr } = await this.sandbox.exec(line, options);
    if (exitCode !== 0) throw new HostlerError("internal_error", `"${line}" exited with ${exitCode}: ${stderr}`);
  }

  /** A filesystem that could not write to its disk may refuse from then on. */
  #writing<T>(name: string, work: Call<T>): Promise<T> {
    return this.#call(name, work).catch((error: unknown) => {
      if (!this.#wasStarved || !(error instanceof Violation) || error.kind !== "refused") throw error;
      this.world.tally.count("writes refused after a full disk");
      this.starve();
      throw new Interrupted(false, error.message);
    });
  }

  #call<T>(name: string, work: Call<T>): Promise<T> {
    return this.world.call(name, this, work);
  }
}

/** An agent that is slow to recover answers `get` and `list` from its records meanwhile. This call waits for that. */
async function afterRecovery(sandbox: Sdk.Sandbox, options: Sdk.Abortable): Promise<void> {
  await unlessCode("sandbox_not_found", unlessCode("sandbox_not_running", sandbox.processes(options)));
}

export async function removeVolume(world: World, name: string): Promise<void> {
  const remove: Call<void> = (options) => unlessCode("not_found", world.hostler.volumes.remove(name, options));
  await world.insist(() => world.call("remove volume", undefined, remove));
}
