import { closeSync, mkdirSync, readFileSync, realpathSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { openCore } from "../core/core.js";
import { dataChecks } from "../core/data/status.js";
import type { Desired } from "../core/desired/step.js";
import type { Caller } from "../core/gate.js";
import type { Log } from "../core/log.js";
import type { Core } from "../core/parts.js";
import { Store } from "../core/store.js";
import { Tokens } from "../core/tokens.js";
import type { AgentControls } from "../doors/connect/door.js";
import { type Listener, listenLocally, listenOnTcp } from "../doors/connect/listeners.js";
import { listenForScrapers } from "../doors/connect/monitoring.js";
import { Previews } from "../doors/connect/proxy/previews.js";
import { NatsDoor } from "../doors/nats/door.js";
import { haltServersIfHostStops } from "../host/service/halt.js";
import { Telemetry } from "../host/telemetry.js";
import { tryLock } from "../linux/descriptors.js";
import { agentLog, agentSocket, refuseOthersHome } from "../linux/home.js";
import { trimMemoryWhenQuiet } from "../linux/memory.js";
import { Notifier } from "../linux/notify.js";
import { connectUnix } from "../linux/socket-path.js";
import { UserNamespace } from "../linux/user-namespace.js";
import { buildInfo } from "../wire/build-info.js";
import { deferred, until, within } from "../wire/deadline.js";
import { HostlerError, messageOf, unless } from "../wire/errors.js";
import { type Config, desiredIn, loadConfig, parseDesired } from "./config.js";
import { type Estate, wireData } from "./data-wiring.js";
import { wireHost } from "./host-wiring.js";
import { createLog } from "./log.js";
import { wire } from "./wiring.js";

/** Only the owner can send the agent a signal. */
const OWNER: Caller = { door: "signal", local: true };
const ADOPTION_WAIT_MS = 3000;
const IDLE_EXIT_MS = 5 * 60_000;
/** How long an agent that is on its way out may keep the lock. */
const HANDOVER_MS = 20_000;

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
  mkdirSync(options.home, { recursive: true, mode: 0o700 });
  const home = realpathSync(options.home);
  const config = readConfig(home, options);
  const lock = await takeLock(home, options.onDemand);
  if (lock === undefined) return;
  const log = createLog(config.agent.log_level, options.onDemand ? agentLog(home) : undefined, notifier.logsToJournal);
  const store = new Store(join(home, "state.db"));
  const ids = new UserNamespace();
  try {
    await serveUntilStopped(home, config, options, { store, ids, log, notifier });
  } finally {
    await ids.close();
    store.close();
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
  parts: { store: Store; ids: UserNamespace; log: Log; notifier: Notifier },
): Promise<void> {
  const { onDemand, idleExitMs = IDLE_EXIT_MS } = options;
  const { store, log, notifier } = parts;
  const stopping = deferred<Stop>();
  for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => stopping.resolve({ destroySandboxes: false }));
  // Workloads are better served by an agent with one failed task than by none.
  process.on("unhandledRejection", (err) => log.error({ err }, "a background task failed"));

  const { diagnose, instanceOptions, ...coreOptions } = wire(home, config, parts);
  const { core, close } = await openCore(coreOptions);
  const estate = wireData(home, config, core, parts.ids, instanceOptions, {
    warded: options.warded,
    settings: () => readConfig(home, options).update,
    leave: () => void setImmediate(stopping.resolve, { destroySandboxes: false }),
  });
  const { data, reconciler, jobs, updater } = estate;
  const { instances } = data;
  const host = wireHost(config, estate);
  const reloadHost = (): void => host.reload(readConfig(home, options));
  const configured = (): Desired => desiredIn(readConfig(home, options));
  process.on("SIGHUP", () => {
    try {
      const { steps, act } = reconciler.apply(OWNER, configured(), { source: "config", edited: true });
      log.info({ steps: steps.map(({ action, id }) => `${action} ${id}`) }, "reloaded");
      void act();
      reloadHost();
    } catch (error) {
      log.warn({ reason: messageOf(error) }, "kept the old configuration");
    }
  });
  const stopTrimming = trimMemoryWhenQuiet();
  const { preview_listen, preview_url } = config.network;
  const previews = new Previews(core, {
    listen: preview_listen,
    origin: preview_url,
    memoPath: join(home, "previews.json"),
  });
  const listeners: Listener[] = [];
  let tcp: Listener | undefined;
  let fleet: NatsDoor | undefined;
  let stop: Stop = { destroySandboxes: false };
  try {
    const agent: AgentControls = {
      tokens: new Tokens(store),
      diagnose: async () => [
        ...(await diagnose()),
        ...(await estate.diagnose()),
        ...dataChecks(data),
        ...(await host.checks()),
      ],
      configured,
      reloadHost,
      parseDesired,
      configFile: configFileOf(home, options),
      stop: stopping.resolve,
      listenAddress: () => tcp?.address ?? "",
      previewUrl: (id, preview) => previews.urlOf(id, preview),
    };
    const services = {
      core,
      instances,
      data,
      reconciler,
      jobs,
      updater,
      agent,
      reporter: host.reporter,
      breakGlass: host.breakGlass,
    };
    // A caller should find a server that ended meanwhile as it is, but not wait for one that is slow to stop.
    await within({ ms: ADOPTION_WAIT_MS, waitingFor: "instances" }, estate.open()).catch(() => {});
    fleet = joinFleet(config, estate, log);
    if (preview_listen || core.registry.all().some(({ record }) => record.previews.length > 0)) await previews.open();
    const { listen, tls_cert: cert, tls_key: key, tls_client_ca: clientCa } = config.agent;
    tcp =
      listen && (await listenOnTcp(services, { ...listen, tls: cert && key ? { cert, key, clientCa } : undefined }));
    if (tcp) listeners.push(tcp);
    if (config.agent.metrics_listen) listeners.push(await listenForScrapers(services, config.agent.metrics_listen));
    host.start();
    listeners.push(await listenLocally(services, agentSocket(home)));
    log.info({ ...buildInfo(), pid: process.pid, listening: listeners.map(({ address }) => address) }, "agent ready");
    notifier.ready(`serving ${home}`);
    const idle =
      onDemand && !tcp && !fleet && !host.isNeeded()
        ? watchForIdleness(core, estate, idleExitMs, () => stopping.resolve(stop))
        : undefined;
    stop = await stopping.promise;
    clearInterval(idle);
  } finally {
    log.info(stop, "agent stopping");
    notifier.stopping();
    for (const listener of listeners) listener.refuse();
    host.stop();
    previews.close();
    await fleet?.close();
    stopTrimming();
    await estate.close();
    await haltServersIfHostStops(instances, notifier);
    await close(stop, () => instances.close());
    await data.targets.close();
    await Promise.all(listeners.map((listener) => listener.close()));
  }
}

function joinFleet({ agent, probe }: Config, { data, updater }: Estate, log: Log): NatsDoor | undefined {
  const { nats_url: url, license_id: license, nats_password: password, heartbeat_seconds: heartbeatSeconds } = agent;
  if (!url || !license) return undefined;
  return new NatsDoor(
    { url, license, password, heartbeatSeconds, probes: probe },
    { data, telemetry: new Telemetry(), updater, log },
  );
}

function watchForIdleness(core: Core, estate: Estate, idleExitMs: number, leave: () => void): NodeJS.Timeout {
  let [busyAt, changes] = [performance.now(), core.changes.ended];
  return setInterval(
    () => {
      if (
        estate.isNeeded() ||
        core.registry.sandboxes().length > 0 ||
        core.queues.isBusy ||
        changes !== core.changes.ended
      )
        busyAt = performance.now();
      changes = core.changes.ended;
      if (performance.now() - busyAt >= idleExitMs) leave();
    },
    Math.min(5000, idleExitMs / 4),
  );
}

/** Undefined if another agent serves this home and we were only started in case none did. */
async function takeLock(home: string, onDemand: boolean): Promise<number | undefined> {
  const path = join(home, "agent.lock");
  const otherAnswers = (): Promise<boolean> =>
    connectUnix(agentSocket(home)).then(
      (socket) => socket.destroy().destroyed,
      () => false,
    );
  const outcome = await until(
    { ms: HANDOVER_MS, waitingFor: "the lock" },
    async () => tryLock(path) ?? (await otherAnswers()),
  ).catch((error: unknown) => {
    if (!(error instanceof HostlerError)) throw error;
    return false;
  });
  if (typeof outcome === "number") {
    unless(["ENOSPC"], () => writeFileSync(path, `${process.pid}\n`));
    return outcome;
  }
  if (outcome && onDemand) return undefined;
  const holder = `an agent (pid ${readFileSync(path, "latin1").trim()}) is already running for ${home}`;
  throw new HostlerError("conflict", `${holder}; stop it with "hostler shutdown", or set another HOSTLER_HOME`);
}
