import { VERSION } from "../../wire/build-info.js";
import { HostlerError } from "../../wire/errors.js";
import { randomId } from "../../wire/names.js";
import type { Driver, Limits, Plan } from "../driver.js";
import type { Caller } from "../gate.js";
import { assetsOf, type Origin, type Progress } from "../image.js";
import { type Core, driverNamed } from "../parts.js";
import type { Blank } from "../pool.js";
import { checkRequest, completeLimits, isHostPath, type SandboxRequest, type SandboxSpec, volumesOf } from "../spec.js";
import { noSuchTemplate, type Template } from "../template.js";
import { guestSettings, type Tether, type Workload, type WorkloadRecord } from "../workload.js";
import { obtainImage, type Watched } from "./images.js";
import { hold } from "./tether.js";

export interface CreateOptions {
  signal?: AbortSignal | undefined;
  progress?: Progress;
  /** A template that is in no table, and that nobody will ask for again. */
  from?: Template;
}

export async function create(
  core: Core,
  caller: Caller,
  request: SandboxRequest,
  options: CreateOptions = {},
): Promise<Workload> {
  const { progress = () => {}, from } = options;
  if (request.mounts?.some(isHostPath)) core.gate.requireOwner(caller, "mounting a host path");
  checkRequest(request);
  const id = request.id || randomId();
  const change = { caller, operation: "create", subject: id, signal: options.signal } as const;

  return core.changes.apply(change, async ({ signal, announce }) => {
    const template = from ?? (await findTemplate(core, request.template));
    const driver = driverNamed(core, request.driver || template?.driver || core.defaultDriver);
    const fallback = request.preferHostImage && caller.local && driver.mountsHostPaths ? "host" : "minimal";
    const image = request.image || request.template || fallback;
    const origin = template?.origin ?? { image: await obtainImage(core, caller, image, { progress, signal }) };
    core.assets.pin(...assetsOf(origin));
    const spec = specFor(request, driver, origin, template);
    requireFit(core, caller, driver, spec, origin, template);

    // Nothing is awaited between the checks and the reservation, so creates that race cannot both pass.
    requireFreeVolumes(core, driver, spec);
    admit(core, spec.limits);
    const workload = core.registry.reserve({
      id,
      kind: "sandbox",
      createdBy: caller.door,
      createdAt: Date.now(),
      spec,
      origin,
      machine: "",
      status: "pending",
      detail: "",
      metadata: {},
      warnings: [],
    });
    for (const { source } of volumesOf(spec)) if (!core.volumes.find(source)) core.volumes.create(source);

    const meanwhile = (blank: Blank): Promise<void> => hold(core, workload, blank);
    const blank = await claim(core, id, spec, origin, { stock: !from, progress, signal, meanwhile });
    workload.record.machine = blank.key;
    core.registry.update(workload, { status: "running", ...factsOf(blank) });
    announce("sandbox.created", id);
    return workload;
  });
}

interface ClaimOptions extends Watched {
  /** Whether more like it should be kept ready. */
  stock: boolean;
  /** Work to do while the guest does its part. */
  meanwhile?(blank: Blank): Promise<void>;
}

/** Gets a machine for `spec`, and tells its guest who it is. */
export async function claim(
  core: Core,
  id: string,
  spec: SandboxSpec,
  origin: Origin,
  { stock, progress, signal, meanwhile }: ClaimOptions,
): Promise<Blank> {
  const driver = driverNamed(core, spec.driver);
  const mounts: Plan["mounts"] = spec.mounts.map((mount) =>
    isHostPath(mount)
      ? { ...mount, kind: "bind" }
      : { ...mount, kind: "volume", source: core.volumes.path(mount.source) },
  );
  const blank = await core.pool.take(driver, { origin, limits: spec.limits, mounts }, stock, progress, signal);
  try {
    if (blank.machine.ownsKernel) blank.guest.syncClock();
    const configured = blank.guest.configure(guestSettings(id, spec, true), signal);
    // Frames leave at the end of the tick.
    const sent = new Promise((resolve) => process.nextTick(resolve));
    const steps = await Promise.allSettled([
      // Without these the guest cannot refuse, and is done before it reads on, so it is enough that the request left.
      spec.user || spec.workdir || spec.mounts.length > 0 ? configured : Promise.race([configured, sent]),
      sent.then(() => blank.machine.limit(spec.limits)),
      sent.then(() => meanwhile?.(blank)),
    ]);
    for (const step of steps) if (step.status === "rejected") throw step.reason;
    return blank;
  } catch (error) {
    await core.pool.discard(driver, blank);
    throw error;
  }
}

export function factsOf({ machine, guest }: Tether): Pick<WorkloadRecord, "metadata" | "warnings"> {
  const envd_version = guest.channel.ready.agent_version;
  return { metadata: { ...machine.metadata, agent_version: VERSION, envd_version }, warnings: machine.warnings };
}

/** `self` is left out of the count, for a workload that exists and is about to run again. */
export function admit(core: Core, limits: Limits, self?: Workload): void {
  const others = core.registry.all().filter((workload) => workload !== self);
  const running = others.filter(({ record }) => record.status === "running" || record.status === "pending");
  core.capacity.admit(
    limits,
    self ? 0 : others.length,
    running.map(({ record }) => record.spec.limits),
  );
}

/** What a saved machine dictates to those that continue from it. */
export function limitsFrom(template: Template | undefined, given: Partial<Limits> | undefined): Limits {
  const limits = completeLimits(given, template?.limits);
  if (!template?.origin.saved) return limits;
  const { cpus, memoryMb, diskMb } = template.limits;
  return { ...limits, diskMb, ...(template.memory && { cpus, memoryMb }) };
}

export function requireFit(
  core: Core,
  caller: Caller,
  driver: Driver,
  spec: SandboxSpec,
  origin: Origin,
  template: Template | undefined,
): void {
  const showsHost = origin.image.hostMounts.length > 0;
  if (showsHost) core.gate.requireOwner(caller, 'the "host" image');
  if (!driver.mountsHostPaths && (showsHost || spec.mounts.some(isHostPath))) {
    const advice = showsHost ? "use another image" : 'use a named volume, or "hostler cp"';
    throw new HostlerError("unsupported", `the ${driver.name} driver cannot show folders of the host; ${advice}`);
  }
  if (template?.memory && volumesOf(spec).length > 0) {
    const message = "a template that holds memory cannot be given volumes; take the snapshot with --disk-only";
    throw new HostlerError("invalid_request", message);
  }
  if (template?.origin.saved && template.driver !== driver.name) {
    throw new HostlerError(
      "invalid_request",
      `the template "${template.name}" is for the ${template.driver} driver only`,
    );
  }
}

/** A name that is no template's may be that of an image which is here already. */
async function findTemplate(core: Core, name: string | undefined): Promise<Template | undefined> {
  const template = name ? core.templates.get(name) : undefined;
  if (name && !template && !(await core.images.find(name))) throw noSuchTemplate(name);
  return template;
}

function specFor(
  request: SandboxRequest,
  driver: Driver,
  { image }: Origin,
  template: Template | undefined,
): SandboxSpec {
  const inherited = template ?? image.config;
  return {
    name: request.name ?? "",
    driver: driver.name,
    template: request.template ?? "",
    limits: limitsFrom(template, request.limits),
    user: request.user || inherited.user || "",
    workdir: request.workdir || inherited.workdir || "",
    env: { ...inherited.env, ...request.env },
    mounts: (request.mounts ?? []).map(({ source, target, readOnly }) => ({ source, target, readOnly })),
    labels: { ...request.labels },
    idleTimeoutSec: Math.max(0, request.idleTimeoutSec ?? 0),
    ephemeral: request.ephemeral ?? false,
  };
}

export function usersOfVolume(core: Core, name: string): string[] {
  const uses = ({ record }: Workload): boolean => volumesOf(record.spec).some(({ source }) => source === name);
  return core.registry
    .all()
    .filter(uses)
    .map(({ id }) => id);
}

function requireFreeVolumes(core: Core, driver: Driver, spec: SandboxSpec): void {
  if (driver.sharesVolumes) return;
  const names = volumesOf(spec).map(({ source }) => source);
  for (const [index, name] of names.entries()) {
    const [holder = names.indexOf(name) < index ? "this one" : undefined] = usersOfVolume(core, name);
    if (!holder) continue;
    const rule = `the ${driver.name} driver needs a volume to itself`;
    throw new HostlerError("conflict", `the volume "${name}" is in use by sandbox ${holder}, and ${rule}`);
  }
}
