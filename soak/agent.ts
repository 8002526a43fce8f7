import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import type * as Sdk from "../src/sdk/index.js";
import { deferred, within } from "../src/wire/deadline.js";
import type { Site } from "./site.js";
import { type Tally, Violation } from "./tally.js";

const { Hostler }: typeof Sdk = await import(resolve("dist/sdk.js"));
const ANSWER_MS = 120_000;

/** The built agent, one process after another on the same home. */
export class Agent {
  readonly hostler: Sdk.Hostler;
  isReady = false;
  /** Changes whenever a process ends or is told to. */
  deaths = 0;
  #clockOffsetMs = 0;
  #child: ChildProcess | undefined;
  #ending = false;

  constructor(
    private readonly site: Site,
    private readonly tally: Tally,
  ) {
    this.hostler = new Hostler({ home: site.home, autoStart: false });
  }

  get pid(): number {
    return this.#child?.pid ?? 0;
  }

  get exists(): boolean {
    return this.#child !== undefined;
  }

  /** Resolves when it serves, or has ended. */
  async start(): Promise<void> {
    const { site, tally } = this;
    const argv = [
      "--require",
      resolve("soak/probe.cjs"),
      resolve("dist/hostler.cjs"),
      "agent",
      "--config",
      site.config,
    ];
    const env = { ...process.env, HOSTLER_HOME: site.home, SOAK_CLOCK_OFFSET_MS: `${this.#clockOffsetMs}` };
    const child = spawn(process.execPath, argv, { env, cwd: "/", stdio: ["ignore", "ignore", "pipe", "ipc"] });
    [this.#child, this.#ending] = [child, false];
    const started = deferred();
    let lastLine = "";
    createInterface(child.stderr as Readable).on("line", (line) => {
      site.record(line);
      lastLine = line;
      if (line.includes('"a background task failed"')) tally.record(new Violation("crash", line));
      if (!line.includes('"agent ready"') || this.#child !== child || this.#ending) return;
      this.isReady = true;
      started.resolve();
    });
    child.once("exit", (code, signal) => {
      if (!this.#ending) tally.record(new Violation("crash", `the agent ended with ${signal ?? code}: ${lastLine}`));
      [this.#child, this.isReady] = [undefined, false];
      this.deaths++;
      this.hostler.close();
      started.resolve();
    });
    await within({ ms: ANSWER_MS, waitingFor: "the agent to start" }, started.promise);
  }

  async kill(signal: "SIGKILL" | "SIGTERM"): Promise<void> {
    const child = this.#child;
    if (!child) return;
    [this.#ending, this.isReady] = [true, false];
    this.deaths++;
    const exited = once(child, "exit");
    this.site.record(`soak: ${signal} to the agent`);
    child.kill(signal);
    await within({ ms: ANSWER_MS, waitingFor: "the agent to end" }, exited).catch(() => {
      this.tally.record(new Violation("stuck", `the agent did not end on ${signal}`));
      child.kill("SIGKILL");
      return exited;
    });
  }

  /** For this process and those after it. The machine's clock stays as it is. */
  setClock(offsetMs: number): void {
    this.#clockOffsetMs = offsetMs;
    this.order("clock", offsetMs);
  }

  /** After a full collection. */
  async weigh(): Promise<NodeJS.MemoryUsage> {
    const answer = once(this.#child as ChildProcess, "message");
    this.order("weigh");
    return (await within({ ms: ANSWER_MS, waitingFor: "the agent's weight" }, answer))[0];
  }

  /** See probe.cjs. */
  order(order: "clock" | "weigh" | "leak", value = 0): void {
    this.#child?.send({ order, value }, () => {});
  }
}
