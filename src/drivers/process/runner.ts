import { existsSync, rmSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import type { Check } from "../../core/driver.js";
import { CommandRun, SERVER_TERMINAL } from "../../core/instances/command-run.js";
import { hostUser } from "../../core/instances/host-user.js";
import type { Run, Runner } from "../../core/instances/runner.js";
import type { Launch, ProcessLaunch } from "../../core/instances/spec.js";
import { MachineFolders } from "../../core/machine-folders.js";
import type { Runtimes } from "../../images/runtime.js";
import { Cgroup } from "../../linux/cgroup.js";
import type { CgroupPaths } from "../../linux/cgroup-layout.js";
import { bootId, identify } from "../../linux/processes.js";
import type { Assets } from "../../storage/assets.js";
import { MAIN_TAG } from "../../wire/commands.js";
import { HostlerError } from "../../wire/errors.js";
import { DEFAULT_PATH } from "../../wire/guest-boot.js";
import { randomId } from "../../wire/names.js";
import { Keeper, type KeeperRecord, RECORD_FORMAT } from "./keeper.js";
import { SEALED_RUNTIME, sealCommand } from "./seal.js";
import { sealFailure } from "./seal-trial.js";
import { planCovers } from "./sealed-covers.js";
import { SealedPaths } from "./sealed-paths.js";

type Own = ProcessLaunch & Launch;

const CONTROLLERS = { cpus: "cpu", memoryMb: "memory", processes: "pids" } as const;

export interface ProcessRunnerOptions {
  /** Directly in the agent's home. */
  directory: string;
  assets: Assets;
  runtimes: Runtimes;
  cgroupBase: CgroupPaths;
}

/** Programs of the host, each under a keeper that outlives the agent. */
export class ProcessRunner implements Runner<Own> {
  readonly #keepers: MachineFolders<KeeperRecord, Keeper>;

  constructor(private readonly options: ProcessRunnerOptions) {
    this.#keepers = new MachineFolders(
      options.directory,
      RECORD_FORMAT,
      (id, ...parts) => new Keeper(...parts, () => this.#keepers.forget(id)),
    );
  }

  async probe(): Promise<Check[]> {
    return [];
  }

  assetsInUse(): string[] {
    return this.#keepers.all().map(({ record }) => record.runtime.id);
  }

  async start(id: string, launch: Own, signal: AbortSignal): Promise<Run> {
    const { directory, assets, runtimes, cgroupBase } = this.options;
    const { executable, args, workdir: cwd, limits, sealed } = launch;
    const paths = sealed && new SealedPaths(sealed.copies);
    const onHost = (path: string): string => paths?.onHost(path) ?? path;
    const cmd = statSync(onHost(resolve(cwd, executable)), { throwIfNoEntry: false })?.isFile()
      ? resolve(cwd, executable)
      : executable;
    const missing = [launch.root, cwd].find((folder) => !existsSync(onHost(folder)));
    if (missing)
      throw new HostlerError("not_found", `the folder ${missing} does not exist; make it, or correct the path`);
    const user = hostUser(launch.user, onHost(launch.root));
    const env = { PATH: `${DEFAULT_PATH}:/usr/games`, HOME: user.home === "/" ? cwd : user.home, ...launch.env };
    const unenforced = Object.entries(CONTROLLERS).find(
      ([limit, name]) => limits[limit as keyof typeof limits] && !cgroupBase.controllers[name],
    );
    if (unenforced) {
      throw new HostlerError(
        "unsupported",
        `its ${unenforced[1]} limit needs a cgroup of our own; see "hostler doctor", or remove it`,
      );
    }
    await this.discard(id);
    const runtime = await runtimes.current();
    const cgroup = Cgroup.beneath(cgroupBase, `hostler-${id}-${randomId()}`).paths;
    const runtimeRoot = assets.path(runtime.id, "root");
    const places = { agentHome: dirname(directory), homes: [env.HOME, user.home], workdir: cwd, program: cmd };
    const layers = sealed && join(sealed.scratch, `layers-${randomId()}`);
    const keeper = this.#keepers.add(id, { runtime, cgroup, boot: bootId(), layers });
    try {
      const seal = paths && layers ? sealCommand(planCovers(paths, places), layers, runtimeRoot) : undefined;
      await keeper.launch(seal ? SEALED_RUNTIME : runtimeRoot, limits, seal);
      const { pid } = await keeper.use(signal, async (guest) => {
        if (seal) keeper.noteInit();
        await guest.configure({ user: user.spec, workdir: cwd, env, volumes: [], maxProcesses: 0 }, signal);
        const terminal = launch.terminal ? SERVER_TERMINAL : undefined;
        return guest.commands.start({ cmd, args, cwd, tag: MAIN_TAG, stdin: true, terminal }, signal);
      });
      if (!seal) keeper.note({ server: identify(pid) });
      return runOf(keeper, Date.now());
    } catch (thrown) {
      const { lastWords } = keeper;
      keeper.release();
      await keeper.stop();
      if (lastWords && sealed) throw sealFailure(lastWords, thrown);
      const { code, message } = HostlerError.from(thrown);
      const said = lastWords && `; its keeper said: ${lastWords}`;
      throw new HostlerError(code, message.replaceAll("sandbox", "server") + said, { cause: thrown });
    }
  }

  async adopt(id: string, _launch: Own, _signal: AbortSignal, startedAt: number): Promise<Run | undefined> {
    const keeper = this.#keepers.find(id);
    // One that was killed in this boot is a run that ended, and may have left a server behind.
    if (keeper?.record.boot === bootId() && keeper.record.keeper) return runOf(keeper, startedAt);
    await this.discard(id);
    return undefined;
  }

  async discard(id: string): Promise<void> {
    await this.#keepers.find(id)?.stop();
    rmSync(this.#keepers.path(id), { recursive: true, force: true });
  }
}

function runOf(keeper: Keeper, startedAt: number): Run {
  return new CommandRun(startedAt, keeper, keeper.record.layers ? (kind) => keeper.sealedSockets(kind) : undefined);
}
