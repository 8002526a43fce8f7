// Servers in containers and VMs. Each stands on a workload of its own id, which keeps its disk between runs.
import type { Guest } from "../../channel/guest.js";
import { parseSockets, type SocketRow, socketTablePaths } from "../../linux/socket-tables.js";
import { gather } from "../../wire/bytes.js";
import { MAIN_TAG } from "../../wire/commands.js";
import { within } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { formatPort } from "../../wire/network.js";
import { AGENT } from "../authority/principal.js";
import { create } from "../operations/create.js";
import { destroy } from "../operations/destroy.js";
import { snapshot } from "../operations/snapshot.js";
import { stopMachine } from "../operations/stop.js";
import { update } from "../operations/update.js";
import { withGuest } from "../operations/use.js";
import { resume } from "../operations/wake.js";
import { type Core, driverNamed } from "../parts.js";
import type { Secrets } from "../secrets.js";
import { completeLimits } from "../spec.js";
import { previousOf } from "../template.js";
import { guestSettings, type Workload } from "../workload.js";
import { CommandRun, type Housing, SERVER_TERMINAL } from "./command-run.js";
import type { GuestDisks } from "./guest-disks.js";
import type { Run, Runner } from "./runner.js";
import { type GuestLaunch, isSame, type Launch } from "./spec.js";

type Own = GuestLaunch & Launch;

const WATCH_MS = 3_600_000;
const [SHAPE, IMAGE] = ["hostler.shape", "hostler.image"];
const BOOTSTRAP = "bootstrap.json";

export class GuestRunner implements Runner<Own> {
  constructor(
    private readonly core: Core,
    private readonly disks: GuestDisks,
  ) {}

  /** Their drivers speak for themselves. */
  async probe(): Promise<[]> {
    return [];
  }

  async start(id: string, launch: Own, signal: AbortSignal): Promise<Run> {
    const workload = await this.#machineFor(id, launch, signal);
    try {
      const { entrypoint = [], cmd: own = [] } = workload.record.origin.image.config;
      const [cmd, ...args] = launch.executable
        ? [launch.executable, ...launch.args]
        : [...entrypoint, ...(launch.args.length > 0 ? launch.args : own)];
      if (!cmd)
        throw new HostlerError(
          "invalid_request",
          `the image "${launch.image}" has no command of its own; set executable`,
        );
      const terminal = launch.terminal ? SERVER_TERMINAL : undefined;
      const command = { cmd, args, env: launch.env, tag: MAIN_TAG, stdin: true, terminal };
      // For every other command too. It stays out of the record, from where it would pass into templates and later runs.
      const { spec } = workload.record;
      const settings = guestSettings(id, { ...spec, env: { ...spec.env, ...launch.env } }, false);
      await withGuest(this.core, this.core.authority.asAgent(id), signal, async (guest) => {
        await guest.configure(settings, signal);
        await guest.commands.start(command, signal);
      });
      return this.#run(workload, launch, Date.now());
    } catch (error) {
      await stopMachine(this.core, id);
      throw error;
    }
  }

  async adopt(id: string, launch: Own, _signal: AbortSignal, startedAt: number): Promise<Run | undefined> {
    await this.core.queues.pending(id);
    const workload = this.#find(id);
    // A server that we cannot reach must not run on while it counts as stopped.
    if (workload?.record.status === "error") await stopMachine(this.core, id);
    return workload && !["stopped", "error"].includes(workload.record.status)
      ? this.#run(workload, launch, startedAt)
      : undefined;
  }

  /** Makes its machine, as a start would, and leaves that stopped. */
  async build(id: string, launch: Own, signal: AbortSignal): Promise<void> {
    await this.#machineFor(id, launch, signal);
    await stopMachine(this.core, id);
  }

  #find(id: string): Workload | undefined {
    const workload = this.core.registry.find(id);
    return workload?.record.kind === "instance" ? workload : undefined;
  }

  async #machineFor(id: string, launch: Own, signal: AbortSignal): Promise<Workload> {
    const { core, disks } = this;
    const { driver, image, limits, mounts, network, user, workdir, bootstrap } = launch;
    const shape = { id, driver, limits, mounts, network, user, workdir, publish: launch.ports.map(formatPort) };
    const labels = { [SHAPE]: JSON.stringify(shape), [IMAGE]: image };
    const secrets: Secrets = bootstrap ? { [BOOTSTRAP]: { value: bootstrap } } : {};
    const old = this.#find(id);
    if (old && !disks.seedOf(id)) {
      await stopMachine(core, id);
      const { spec } = old.record;
      if (isSame(spec.labels, labels)) {
        await update(core, AGENT, id, { secrets, removeSecrets: [BOOTSTRAP] });
        return resume(core, AGENT, id);
      }
      core.authority.requireLasting();
      // A machine's shape is fixed when it is made. Its disk goes on to the next, or else is kept as a template.
      const fits = completeLimits(limits).diskMb === spec.limits.diskMb || driverNamed(core, driver).snapshots?.resizes;
      if (spec.labels[IMAGE] === image && spec.driver === driver && fits) await disks.carryOver(id, signal);
      else await snapshot(core, AGENT, id, { name: previousOf(id), replace: true, diskOnly: true, thenDestroy: true });
    }
    const seed = disks.seedOf(id);
    if (seed) await destroy(core, AGENT, id);
    const from = seed && { ...seed, limits: completeLimits(limits) };
    const origin = seed ? {} : core.templates.get(image) ? { template: image } : { image };
    const request = { ...shape, ...origin, labels, secrets };
    const workload = await create(core, AGENT, request, { signal, kind: "instance", from });
    core.store.sync();
    disks.setSeed(id, undefined);
    return workload;
  }

  #run(workload: Workload, { env }: Own, startedAt: number): Run {
    const { core } = this;
    const housing: Housing = {
      env,
      watch: (signal) => watchGuest(core, workload, signal),
      use: async (signal, work) => {
        if (workload.record.status === "paused") await resume(core, AGENT, workload.id);
        return withGuest(core, core.authority.asAgent(workload.id), signal, work);
      },
      signalAll: async (number, signal) => {
        if (["asleep", "paused"].includes(workload.record.status))
          await resume(core, AGENT, workload.id, { toEnd: true });
        return housing.use(signal, ({ commands }) => commands.signalAll(number, signal));
      },
      stop: () => stopMachine(core, workload.id),
      measure: () => workload.tether?.machine.measure() ?? {},
      release: () => {},
    };
    return new CommandRun(startedAt, housing, (protocol, signal) =>
      housing.use(signal, (guest) => socketsIn(guest, protocol, signal)),
    );
  }
}

async function watchGuest(core: Core, workload: Workload, signal: AbortSignal): Promise<Guest | string> {
  for (;;) {
    const { tether, record } = workload;
    if (tether?.guest.channel.isOpen) return tether.guest;
    if (core.registry.find(record.id) !== workload) return "its machine was destroyed";
    if (record.status === "stopped" || record.status === "error") return record.detail;
    await within({ ms: WATCH_MS, waitingFor: "a change", signal }, workload.nextChange()).catch(() =>
      signal.throwIfAborted(),
    );
  }
}

async function socketsIn(guest: Guest, protocol: "tcp" | "udp", signal: AbortSignal): Promise<SocketRow[]> {
  const read = (path: string): Promise<string> =>
    gather(guest.files(signal).read(path), path, "").then(String, () => "");
  return (await Promise.all(socketTablePaths(protocol).map(read))).flatMap(parseSockets);
}
