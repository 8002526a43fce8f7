import { rmSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import type { Usage } from "../../core/driver.js";
import type { ConsoleChunk, Exit, Run } from "../../core/instances/runner.js";
import type { Log } from "../../core/log.js";
import type { RecordFile } from "../../linux/durable.js";
import { bootId } from "../../linux/processes.js";
import { abortingAt, deferred, LONGEST_TIMER_MS } from "../../wire/deadline.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { EngineClient, labelOf, PROJECT_LABEL } from "./engine.js";
import type { Container } from "./listing.js";
import { followLogs } from "./logs.js";
import { ask, demand, runBeside } from "./programs.js";
import { enrol, type RunRecord } from "./record.js";
import { isEngine, type Stack } from "./stack.js";
import { verdict } from "./verdict.js";
import { watch } from "./watch.js";

export interface RunParts {
  id: string;
  stack: Stack;
  file: RecordFile<RunRecord>;
  log: Log;
  pollMs: number;
}

export class ComposeRun implements Run {
  readonly startedAt: number;
  readonly #exit = deferred<Exit>();
  readonly ended = this.#exit.promise;
  readonly #released = new AbortController();
  /** Aborts at the end or on release, when there is nothing more to watch for. */
  readonly #over = new AbortController();
  #stopping = false;
  #answering = true;
  #finishing: Promise<void> | undefined;

  constructor(
    protected readonly parts: RunParts,
    private record: RunRecord,
  ) {
    this.startedAt = record.startedAt;
    if (record.source === "none" && record.stopped) this.end({ code: 0 });
    else if (record.source === "none" && record.boot !== bootId()) this.end({ detail: "the host was restarted" });
    void watch({ ...parts, membership: () => this.record, check: () => this.#check() }, this.#over.signal);
  }

  get stopTurns(): number {
    return Math.max(this.record.members.length, 1);
  }

  /** Ends the run if that is what its containers show. */
  judge(seen: Container[]): void {
    const exit = this.record.source === "none" ? undefined : verdict(this.record.members, seen, this.#stopping);
    if (exit) this.end(exit);
  }

  output(cursor: string, signal: AbortSignal): AsyncIterable<ConsoleChunk> {
    const stops = [signal, this.#released.signal];
    return followLogs({ ...this.parts, record: this.record, over: this.#over.signal, stops }, cursor);
  }

  /** On the host, where a `docker compose exec` in it finds this project. */
  async exec(argv: string[], signal: AbortSignal): Promise<{ code: number; output: string }> {
    const { target, env } = this.parts.stack;
    const project = target.project || (await this.#labelledProject(signal).catch(() => ""));
    const aim = {
      ...(project && { COMPOSE_PROJECT_NAME: project }),
      ...(target.file && { COMPOSE_FILE: target.file }),
    };
    return runBeside(argv, target.workdir, { ...env, ...aim }, signal);
  }

  /** The signal is the compose file's to choose, with `stop_signal`. */
  async interrupt(_signalName: string, budgetMs: number, signal: AbortSignal): Promise<void> {
    const call = this.parts.stack.compose("stop the stack", ["stop", "-t", `${Math.ceil(budgetMs / 1000)}`]);
    // Services that depend on each other are stopped in turn, each with the whole budget.
    const ms = Math.min(budgetMs * this.stopTurns + 60_000, LONGEST_TIMER_MS);
    this.#stopping = true;
    try {
      await demand(call, signal, ms);
    } catch (error) {
      if (signal.aborted) return;
      this.#stopping = false;
      throw error;
    }
    if (this.#over.signal.aborted) return;
    if (this.record.source !== "none") return void this.#check();
    this.#save({ stopped: true });
    this.end({ code: 0 });
  }

  async lingers(): Promise<boolean> {
    if (this.record.source === "none") return !this.record.stopped && !this.#over.signal.aborted;
    const seen = await this.#look(this.#released.signal);
    return seen ? seen.some(({ live }) => live) : !this.#over.signal.aborted;
  }

  finish(): Promise<void> {
    // Once it has succeeded it must do nothing, since the same containers may be serving the next run.
    this.#finishing ??= abortingAt({ ms: 60_000, waitingFor: "the stack to be killed" }, async (signal) => {
      await this.kill(signal);
      this.end({ detail: "it was killed" });
      rmSync(this.parts.file.path, { force: true });
    }).catch((error: unknown) => {
      this.#finishing = undefined;
      throw HostlerError.from(error);
    });
    return this.#finishing;
  }

  measure(): Usage {
    return {};
  }

  release(): void {
    this.#released.abort();
    this.#over.abort();
  }

  protected async kill(signal: AbortSignal): Promise<void> {
    const [{ stack }, { source, members, stopped }, purpose] = [this.parts, this.record, "kill the stack"];
    // Compose fails when nothing is left to kill, so only a look can tell whether a kill worked.
    const killAll = (): Promise<unknown> => ask(stack.compose(purpose, ["kill"]), signal);
    if (source === "none") return void (stopped || (await killAll()));
    for (let round = 0; round < 10; round++) {
      const seen = await this.#look(signal);
      if (!seen) break;
      // Containers that took the place of ours are known only to compose.
      if (round === 0 && isEngine(source) && seen.length < members.length) await killAll().catch(() => {});
      const ids = seen.filter(({ live }) => live).map(({ id }) => id);
      if (ids.length === 0) return this.judge(seen);
      await sleep(round * 200);
      await (isEngine(source) ? ask(stack.engine(source, purpose, ["kill", ...ids]), signal) : killAll());
    }
    const message = `could not make sure that the containers of ${this.parts.id} are stopped; check that their engine runs and answers, then try again`;
    throw new HostlerError("sandbox_unresponsive", message);
  }

  async #labelledProject(signal: AbortSignal): Promise<string> {
    const { source, members } = this.record;
    if (!isEngine(source)) return "";
    const ids = members.slice(0, 1).map(({ id }) => id);
    const [container = {}] = await new EngineClient(this.parts.stack, source).inspect("container", ids, signal);
    return labelOf(container, PROJECT_LABEL);
  }

  async #check(): Promise<boolean> {
    const { signal } = this.#over;
    if (this.record.source === "none") await this.#rediscover(signal).catch(() => {});
    if (this.record.source === "none") return true;
    const seen = await this.#look(signal);
    if (signal.aborted) return true;
    if (seen) this.judge(seen);
    else if (this.#answering) this.parts.log.warn({ instance: this.parts.id }, "the container engine does not answer");
    this.#answering = seen !== undefined;
    return this.#answering;
  }

  /** The engine may only have been out of reach when the run began. */
  async #rediscover(signal: AbortSignal): Promise<void> {
    const { source, containers } = await this.parts.stack.discover(signal);
    if (source !== "none" && !signal.aborted)
      this.#save({ source, members: enrol(containers, this.startedAt).members });
  }

  #look(signal: AbortSignal): Promise<Container[] | undefined> {
    return this.parts.stack.look(this.record.source, this.record.members, signal).catch((error: unknown) => {
      this.parts.log.debug({ instance: this.parts.id, error: messageOf(error) }, "could not look at a stack");
      return undefined;
    });
  }

  #save(change: Partial<RunRecord>): void {
    this.record = { ...this.record, ...change };
    this.parts.file.write(this.record);
  }

  protected end(exit: Exit): void {
    this.#exit.resolve(exit);
    this.#over.abort();
  }
}
