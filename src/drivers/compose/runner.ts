import { join } from "node:path";
import type { Check } from "../../core/driver.js";
import type { OwnFolders, Run, Runner } from "../../core/instances/runner.js";
import type { ComposeLaunch, Launch, Sealed } from "../../core/instances/spec.js";
import type { Log } from "../../core/log.js";
import { RecordFile } from "../../linux/durable.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { bootId } from "../../linux/processes.js";
import { abortError } from "../../wire/deadline.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import type { Container } from "./listing.js";
import { ask, demand, findCompose, UP_MS } from "./programs.js";
import { enrol, RECORD_FORMAT, type RunRecord } from "./record.js";
import { ComposeRun, type RunParts } from "./run.js";
import { type SealedRecord, SealedRun } from "./sealed-run.js";
import { startSealed } from "./sealed-start.js";
import { type Source, Stack } from "./stack.js";
import { ownFolders } from "./volumes.js";

const REMOVE_MS = 10 * 60_000;

export interface ComposeOptions {
  directory: string;
  log: Log;
  /** How often compose's own `ps` is asked, where no engine's client can be. */
  pollMs?: number;
}

export class ComposeRunner implements Runner<ComposeLaunch & Launch> {
  /** The compose program that was found, for each PATH and plugin folder. */
  readonly #found = new Map<string, string[]>();

  constructor(private readonly options: ComposeOptions) {}

  async probe(): Promise<Check[]> {
    try {
      const signal = AbortSignal.timeout(60_000);
      const command = await findCompose({}, signal);
      const argv = ["docker", "version", "--format", "{{.Server.Version}}"];
      const version = await demand({ argv, cwd: "/", env: {}, purpose: "reach Docker's engine" }, signal);
      return [{ name: "compose", status: "ok", detail: `${command.join(" ")}, on Docker ${version.trim()}` }];
    } catch (error) {
      return [{ name: "compose", status: "limited", detail: messageOf(error) }];
    }
  }

  async start(id: string, launch: ComposeLaunch & Launch, signal: AbortSignal): Promise<Run> {
    const stack = await this.#stack(launch, signal);
    if (signal.aborted) throw abortError(signal);
    if (launch.sealed) return startSealed(this.#parts(id, stack, this.#sealedFile(id)), launch.sealed, signal);
    const begun = Date.now();
    try {
      await demand(stack.compose(`start ${id}`, ["up", "-d"]), signal, UP_MS);
      const { source, containers } = await stack.discover(signal);
      return this.#enrol(id, stack, source, containers, begun);
    } catch (error) {
      // Some services may be up already, and have data to save.
      if (!signal.aborted) await ask(stack.compose(`undo the start of ${id}`, ["stop"]), signal).catch(() => {});
      throw HostlerError.from(error);
    }
  }

  async adopt(id: string, launch: ComposeLaunch & Launch, signal: AbortSignal): Promise<Run | undefined> {
    if (launch.sealed) return this.#adoptSealed(id, launch.env);
    const record = this.#file(id).read();
    const unanswered = (error: unknown): undefined => {
      if (signal.aborted) throw abortError(signal);
      this.options.log.debug({ instance: id, error: messageOf(error) }, "could not look at a stack");
      return undefined;
    };
    const stack = record ? new Stack(record.target, launch.env) : await this.#stack(launch, signal).catch(unanswered);
    if (!stack) return undefined;
    const seen = record && (await stack.look(record.source, record.members, signal).catch(unanswered));
    const replaced = seen && record?.members.some((member) => !seen.some((other) => other.id === member.id));
    // Someone may have brought it up, or made its containers anew, while no agent ran.
    const found = !record || replaced ? await stack.discover(signal).catch(unanswered) : undefined;
    const isNew = (other: Container): boolean => other.live && !record?.members.some((ours) => ours.id === other.id);
    if (found?.containers.some(isNew)) return this.#enrol(id, stack, found.source, found.containers);
    return record && this.#run(id, stack, record, seen);
  }

  async ownFolders(
    launch: ComposeLaunch & Launch,
    signal: AbortSignal,
    make?: Pick<Sealed, "copies">,
  ): Promise<OwnFolders> {
    return ownFolders(await this.#stack(launch, signal), make?.copies, signal);
  }

  /** Its containers, and with all of those its networks. Volumes stay. */
  async clearAway(launch: ComposeLaunch & Launch, signal: AbortSignal): Promise<void> {
    // That of a restore test names the live project.
    if (launch.sealed) return;
    const stack = await this.#stack(launch, signal);
    if ((await stack.discover(signal)).containers.some(({ live }) => live))
      throw new HostlerError("conflict", 'somebody else has started the stack; use "compose down" if it is to go');
    const args = launch.service ? ["rm", "-f"] : ["down"];
    await demand(stack.compose("remove the stack's containers", args), signal, REMOVE_MS);
  }

  /** By its record alone, since the launch names the live project. */
  #adoptSealed(id: string, env: Record<string, string>): Run | undefined {
    const file = this.#sealedFile(id);
    const record = file.read();
    return record && new SealedRun(this.#parts(id, new Stack(record.target, env), file), record);
  }

  #enrol(id: string, stack: Stack, source: Source, containers: Container[], begun?: number): Run {
    const record = { target: stack.target, source, boot: bootId(), ...enrol(containers, begun) };
    makeFoldersSync(this.options.directory, 0o700);
    this.#file(id).write(record);
    if (source === "none") this.options.log.warn({ instance: id }, "compose lists no containers; crashes go unseen");
    return this.#run(id, stack, record, containers);
  }

  #run(id: string, stack: Stack, record: RunRecord, seen: Container[] | undefined): Run {
    const run = new ComposeRun(this.#parts(id, stack, this.#file(id)), record);
    if (seen) run.judge(seen);
    return run;
  }

  #parts(id: string, stack: Stack, file: RecordFile<RunRecord>): RunParts {
    const { log, pollMs = 10_000 } = this.options;
    return { id, stack, file, log, pollMs };
  }

  async #stack(launch: ComposeLaunch & Launch, signal: AbortSignal): Promise<Stack> {
    const { workdir, file, project, service, env } = launch;
    let { command } = launch;
    if (command.length === 0) {
      const key = JSON.stringify([env.PATH, env.HOME, env.DOCKER_CONFIG]);
      command = this.#found.get(key) ?? (await findCompose(env, signal));
      this.#found.set(key, command);
    }
    return new Stack({ command, workdir, file, project, service }, env);
  }

  #file(id: string): RecordFile<RunRecord> {
    return new RecordFile(join(this.options.directory, `${encodeURIComponent(id)}.json`), RECORD_FORMAT);
  }

  #sealedFile(id: string): RecordFile<SealedRecord> {
    return new RecordFile(join(this.options.directory, "sealed", `${encodeURIComponent(id)}.json`), RECORD_FORMAT);
  }
}
