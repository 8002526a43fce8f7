import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { Agent } from "node:http";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { Hostler } from "hostler";
import Database from "libsql";
import { afterAll, beforeAll, expect, onTestFinished } from "vitest";
import { kernelSettings, SEED_HOME } from "../../scripts/fixtures.js";
import { isAlive } from "../../src/linux/processes.js";
import { dialUnix } from "../../src/linux/socket-path.js";
import { until } from "../../src/wire/deadline.js";
import { HostAgentService } from "../../src/wire/gen/hostagent/v1/hostagent_pb.js";

export const CLI = resolve("dist/hostler.cjs");

/** A folder that goes when the test ends. */
export function scratch() {
  const path = mkdtempSync(join(tmpdir(), "hostler-test-"));
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

/** Runs a program to its end. `result.child` is there at once. */
export function capture(argv, { input, ...options } = {}) {
  const child = spawn(argv[0], argv.slice(1), options);
  const [out, err] = [[], []];
  child.stdout.on("data", (chunk) => out.push(chunk));
  child.stderr.on("data", (chunk) => err.push(chunk));
  child.stdin.on("error", () => {});
  if (input !== null) child.stdin.end(input);
  const printed = () => Buffer.concat(out).toString();
  const result = once(child, "close").then(([code]) => {
    return { code, stdout: printed(), stderr: Buffer.concat(err).toString(), bytes: Buffer.concat(out) };
  });
  return Object.assign(result, { child, printed });
}

/** A real agent process in a home of its own. */
export class TestAgent {
  process;
  log = "";
  #keys = new Set();

  /** `command` stands in for `node dist/hostler.cjs`. With a `world`, it runs on that one's host. */
  constructor({
    config = "[sandbox]\npool = 0",
    folder = "home",
    command = [process.execPath, CLI],
    env = {},
    world,
    seeded = true,
  } = {}) {
    this.world = world;
    this.root = mkdtempSync(join(tmpdir(), "hostler-test-"));
    this.home = join(this.root, folder);
    this.command = command;
    this.env = { ...process.env, HOSTLER_HOME: this.home, ...env };
    mkdirSync(this.home, { recursive: true, mode: 0o700 });
    // Assets never change, so links will do.
    const seed = [
      "sh",
      "-c",
      'cd "$1"; cp -al assets "$2" || cp -a assets "$2"; cp runtime.json "$2"',
      "sh",
      SEED_HOME,
      this.home,
    ];
    if (seeded) execFileSync(seed[0], seed.slice(1), { stdio: "ignore" });
    this.configure(config);
    this.hostler = new Hostler({ home: this.home, autoStart: false });
    const agent = Object.assign(new Agent(), { createConnection: () => dialUnix(join(this.home, "agent.sock")) });
    const transport = createConnectTransport({ baseUrl: "http://agent", httpVersion: "1.1", nodeOptions: { agent } });
    this.wrenn = createClient(HostAgentService, transport);
  }

  configure(config) {
    writeFileSync(join(this.home, "hostler.toml"), config.includes("[vm]") ? config : `${config}\n${kernelSettings()}`);
  }

  async start() {
    const [program, ...args] = [...(this.world?.enter ?? []), ...this.command, "agent"];
    const child = spawn(program, args, {
      env: this.env,
      cwd: "/",
      stdio: ["ignore", "ignore", "pipe"],
    });
    this.process = child;
    let said = "";
    child.stderr.setEncoding("utf8").on("data", (text) => {
      said += text;
      this.log += text;
    });
    await until({ ms: 60_000, waitingFor: "the test's agent" }, () => {
      if (child.exitCode !== null) throw new Error(`the agent exited: ${said}`);
      return said.includes("agent ready");
    });
    return this;
  }

  get running() {
    return this.process !== undefined && this.process.exitCode === null && this.process.signalCode === null;
  }

  async kill(signal = "SIGKILL") {
    const exited = once(this.process, "exit");
    this.process.kill(signal);
    await exited;
    this.hostler.close();
  }

  async restart(signal = "SIGKILL") {
    await this.kill(signal);
    await this.start();
  }

  cli(args, options = {}) {
    return capture([...this.command, ...args], { ...options, env: { ...this.env, ...options.env } });
  }

  /** A sandbox that goes when the test ends. */
  async sandbox(options = {}) {
    const sandbox = await this.hostler.create(options);
    this.machines();
    onTestFinished(() => (this.running ? sandbox.destroy() : undefined));
    return sandbox;
  }

  /** The folders of the drivers' machines. */
  machines() {
    const base = join(this.home, "machines");
    const found = readdirSync(base).flatMap((driver) =>
      readdirSync(join(base, driver))
        .filter((key) => !key.startsWith("."))
        .map((key) => ({ key, path: join(base, driver, key) })),
    );
    for (const { key } of found) this.#keys.add(key);
    return found.map(({ path }) => path);
  }

  /** The driver's own record of a sandbox's machine, with its folder as `path`. */
  machineOf(id) {
    const { machine, spec } = this.#rows("workloads").find((record) => record.id === id);
    const path = join(this.home, "machines", spec.driver, machine);
    return { path, ...JSON.parse(readFileSync(join(path, "machine.json"), "utf8")) };
  }

  /** Resolves when the journal shows that change under way. */
  untilChanging(id, operation) {
    const begun = () => this.#rows("journal").some((entry) => entry.subject === id && entry.operation === operation);
    return expect.poll(begun, { interval: 2 }).toBe(true);
  }

  journal() {
    return this.#rows("journal");
  }

  #rows(table) {
    const database = new Database(join(this.home, "state.db"));
    const rows = database.prepare(`SELECT document FROM ${table}`).all([]);
    database.close();
    return rows.map(({ document }) => JSON.parse(document));
  }

  /** The process of its router, if it has had one. */
  get router() {
    const path = join(this.home, "network/router.json");
    return existsSync(path) ? JSON.parse(readFileSync(path, "utf8")).process : undefined;
  }

  assets(kind) {
    return readdirSync(join(this.home, "assets")).filter((name) => name.startsWith(kind));
  }

  /** Whatever this home's machines have left on the host. */
  leftovers() {
    const machines = this.machines();
    const ours = (text) => text.includes(this.root) || [...this.#keys].some((key) => text.includes(key));
    const lines = (program, ...args) => {
      const result = execFileSync("sh", ["-c", '"$@" 2>/dev/null || true', "sh", program, ...args], {
        encoding: "utf8",
      });
      return result.split("\n").filter(ours);
    };
    return [
      ...machines,
      ...(!this.running && this.router && isAlive(this.router) ? ["its router"] : []),
      ...["workloads", "keepers"].flatMap((folder) => readdirSync(join(this.home, folder))),
      ...(this.running ? [] : lines("ps", "-eww", "-o", "args")),
      ...lines("find", "/sys/fs/cgroup", "-type", "d", "-name", "hostler-*"),
      ...lines("losetup", "--list"),
      ...lines("cat", "/proc/self/mounts"),
    ];
  }

  async #removeInstances() {
    for (const instance of await this.hostler.instances.list()) {
      if (instance.info.driver) await instance.stop({ force: true });
      await instance.remove({ confirm: true });
    }
  }

  /** Ends the agent and its sandboxes, and checks that nothing of them remains and that no error was logged. */
  async dispose({ errors = [] } = {}) {
    try {
      if (!existsSync(join(this.home, "state.db"))) return;
      if (!this.running) await this.start();
      this.machines();
      await this.#removeInstances();
      const exited = once(this.process, "exit");
      await this.wrenn.terminate({});
      expect(await exited).toEqual([0, null]);
      await until({ ms: 10_000, waitingFor: "leftovers" }, () => this.leftovers().length === 0).catch(() => {});
      expect(this.leftovers()).toEqual([]);
      const logged = this.log.split("\n").filter((line) => line.includes('"level":"error"'));
      expect(logged.filter((line) => !errors.some((expected) => expected.test(line)))).toEqual([]);
    } finally {
      this.hostler.close();
      rmSync(this.root, { recursive: true, force: true });
    }
  }
}

/** One agent for the enclosing `describe` or file. */
export function sharedAgent(options = {}) {
  const agent = new TestAgent(options);
  beforeAll(async () => void (await agent.start()));
  afterAll(() => agent.dispose());
  return agent;
}

/** One agent for the running test. */
export function ownAgent(options = {}) {
  const agent = new TestAgent(options);
  onTestFinished(() => agent.dispose(options), 120_000);
  return agent.start();
}

export function residentBytes(pid) {
  return 1024 * Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]);
}

export async function all(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

/** Reads a process's output until it matches, and leaves the process open for the next call. */
export function reader(process) {
  const outputs = process[Symbol.asyncIterator]();
  let text = "";
  return async (pattern) => {
    while (!pattern.test(text)) {
      const { value, done } = await outputs.next();
      if (done) throw new Error(`the output ended without ${pattern}: ${text}`);
      text += Buffer.from(value.data);
    }
    return text;
  };
}

export async function text(process) {
  return Buffer.concat((await all(process)).map(({ data }) => data)).toString();
}

export const sleep = (ms) => new Promise((done) => setTimeout(done, ms));
