// The life of the agent's process: the order in which its parts start and stop.
import "../wire/fast-base64.js";
import { closeSync, realpathSync } from "node:fs";
import { join, resolve } from "node:path";
import type { Principal } from "../core/authority/principal.js";
import { openCore } from "../core/core.js";
import type { Log } from "../core/log.js";
import { flushDisks } from "../core/operations/flush.js";
import type { Store } from "../core/store.js";
import type { AgentControls } from "../doors/connect/door.js";
import { createLog } from "../host/log.js";
import { haltServersIfHostStops } from "../host/service/halt.js";
import { makeFoldersSync } from "../linux/folders.js";
import { agentLog, refuseOthersHome } from "../linux/home.js";
import { trimMemoryWhenQuiet } from "../linux/memory.js";
import { Notifier } from "../linux/notify.js";
import { UserNamespace } from "../linux/user-namespace.js";
import { buildInfo } from "../wire/build-info.js";
import { deferred, within } from "../wire/deadline.js";
import { messageOf } from "../wire/errors.js";
import { type Config, desiredIn, loadConfig, parseDesired } from "./config.js";
import { type Estate, wireData } from "./data-wiring.js";
import { wireDoors } from "./door-wiring.js";
import { Home } from "./home/home.js";
import { Kept } from "./home/kept.js";
import { takeLock } from "./home-lock.js";
import { type Host, wireHost } from "./host-wiring.js";
import { watchForIdleness } from "./idleness.js";
import { wire } from "./wiring.js";

/** Only the owner can send the agent a signal. */
const OWNER: Principal = { is: "owner", door: "signal" };
const ADOPTION_WAIT_MS = 3000;
const IDLE_EXIT_MS = 5 * 60_000;

export interface AgentOptions {
  home: string;
  /** `hostler.toml` in the home, if there is one, unless given. */
  configFile?: string | undefined;
  /** Started for a command rather than by a person: logs to a file, and leaves when there is nothing to look after. */
  onDemand: boolean;
  idleExitMs?: number | undefined;
  /** Whether a warden runs it, and will start its successor. */
  warded: boolean;
}

type Stop = Parameters<AgentControls["stop"]>[0];

/** Runs an agent until it is told to stop. */
export async function runAgent(options: AgentOptions): Promise<void> {
  // Images' modes must not depend on who started us. What is private gets its mode explicitly.
  process.umask(0o022);
  refuseOthersHome(options.home);
  const notifier = new Notifier(process.env, !options.onDemand);
  notifier.feedWatchdog();
  makeFoldersSync(options.home, 0o700);
  const home = realpathSync(options.home);
  const config = readConfig(home, options);
  const lock = await takeLock(home, options.onDemand);
  if (lock === undefined) return;
  const log = createLog(config.agent.log_level, options.onDemand ? agentLog(home) : undefined, notifier.logsToJournal);
  const opened = await Home.open(home, config, log);
  const ids = new UserNamespace();
  try {
    await serveUntilStopped(home, config, options, { opened, store: opened.store, ids, log, notifier });
  } finally {
    await ids.close();
    await opened.close();
    closeSync(lock);
  }
}

function configFileOf(home: string, { configFile }: AgentOptions): string {
  return resolve(configFile ?? join(home, "hostler.toml"));
}

function readConfig(home: string, options: AgentOptions): Config {
  return loadConfig(configFileOf(home, options), options.configFile !== undefined);
}

async function serveUntilStopped(
  home: string,
  config: Config,
  options: AgentOptions,
  parts: { opened: Home; store: Store; ids: UserNamespace; log: Log; notifier: Notifier },
): Promise<void> {
  const { onDemand, warded, idleExitMs = IDLE_EXIT_MS } = options;
  const { opened, log, notifier } = parts;
  const stopping = deferred<Stop>();
  const leave = (): void => stopping.resolve({ destroySandboxes: false });
  for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, leave);
  // Workloads are better served by an agent with one failed task than by none.
  process.on("unhandledRejection", (err) => log.error({ err }, "a background task failed"));

  const currentConfig = (): Config => readConfig(home, options);
  const { diagnose, instanceOptions, ...coreOptions } = wire(home, config, parts);
  const { core, spareCommands, close } = await openCore(coreOptions);
  const kept = new Kept(home, core, instanceOptions);
  const estate = wireData(home, config, core, parts.ids, instanceOptions);
  const host = wireHost(home, config, estate, { warded, currentConfig, leave });
  const { data, reconciler } = estate;
  const { instances } = data;
  const doors = wireDoors(
    home,
    config,
    { core, instances, data, reconciler, ...host.services },
    {
      diagnose: async () => [
        ...(await diagnose(core)),
        ...(await estate.checks()),
        ...(await host.checks()),
        ...opened.checks(),
        ...kept.checks(),
      ],
      notices: () => [...opened.notices(), ...kept.notices()],
      kept,
      configured: () => desiredIn(currentConfig()),
      reloadHost: host.reload,
      parseDesired,
      configFile: configFileOf(home, options),
      stop: stopping.resolve,
    },
  );
  process.on("SIGHUP", () => reload(currentConfig, estate, host, log));
  const stopTrimming = trimMemoryWhenQuiet();
  let stop: Stop = { destroySandboxes: false };
  try {
    const adopted = estate.open(() => host.services.jobs.resume());
    // A caller should find a server that ended meanwhile as it is, but not wait for one that is slow to stop.
    await within({ ms: ADOPTION_WAIT_MS, waitingFor: "instances" }, adopted).catch(() => {});
    for (const notice of kept.notices()) log.warn({ notice, kept: kept.list() }, "kept what has no record");
    const listening = await doors.open();
    host.start();
    log.info({ ...buildInfo(), pid: process.pid, listening }, "agent ready");
    notifier.ready(`serving ${home}`);
    const isNeeded = (): boolean => [estate, host, doors].some((part) => part.isNeeded());
    const stopWatching = onDemand ? watchForIdleness(core, isNeeded, idleExitMs, leave) : undefined;
    stop = await stopping.promise;
    stopWatching?.();
    // While the doors are still open, so that an update's absence is no longer for it.
    if (!stop.destroySandboxes) await flushDisks(core);
  } finally {
    log.info(stop, "agent stopping");
    notifier.stopping();
    spareCommands();
    await doors.refuse();
    stopTrimming();
    host.close();
    await estate.close();
    await haltServersIfHostStops(instances, notifier);
    await close(stop, () => instances.close());
    await data.targets.close();
    await doors.close();
  }
}

function reload(currentConfig: () => Config, { reconciler }: Estate, host: Host, log: Log): void {
  try {
    const { steps, act } = reconciler.apply(OWNER, desiredIn(currentConfig()), { source: "config", edited: true });
    log.info({ steps: steps.map(({ action, id }) => `${action} ${id}`) }, "reloaded");
    void act();
    host.reload();
  } catch (error) {
    log.warn({ reason: messageOf(error) }, "kept the old configuration");
  }
}
