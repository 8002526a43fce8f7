import { HostlerError } from "../../wire/errors.js";
import { randomId, requireName } from "../../wire/names.js";
import { isTrusted, type Principal } from "../authority/principal.js";
import { requirePrivileges } from "../authority/privileges.js";
import type { Driver, Limits } from "../driver.js";
import { overruledLimits } from "../idle-settings.js";
import { assetsOf, type Origin, type Progress } from "../image.js";
import { changeLifetime } from "../lifetime.js";
import { type Core, driverNamed } from "../parts.js";
import { changePolicy, NEVER_SLEEP } from "../sleep-policy.js";
import { checkRequest, completeLimits, isHostPath, type SandboxRequest, type SandboxSpec, volumesOf } from "../spec.js";
import { noSuchTemplate, type Template } from "../template.js";
import { factsOf, type Workload } from "../workload.js";
import { awaitAbandonedName } from "./abandon.js";
import { admit } from "./admit.js";
import { claim } from "./claim.js";
import { erase } from "./destroy.js";
import { obtainImage } from "./images.js";
import { connectWorkload, type WantedNetwork, wantedNetwork } from "./links.js";
import { restoreIntegrations } from "./surroundings.js";
import { hold, openDoors } from "./tether.js";

export interface CreateOptions {
  signal?: AbortSignal | undefined;
  progress?: Progress;
  /** A template that is in no table, and that nobody will ask for again. */
  from?: Template;
  kind?: Workload["record"]["kind"];
  /** By which the caller can abandon it. */
  requestId?: string | undefined;
}

/** If the signal aborts at any moment before this resolves, no sandbox stays. */
export async function create(
  core: Core,
  caller: Principal,
  request: SandboxRequest,
  options: CreateOptions = {},
): Promise<Workload> {
  const id = request.id || randomId();
  const isOwn = options.requestId && options.requestId !== id;
  const requestId = isOwn ? requireName("request id", options.requestId ?? "") : undefined;
  return core.creations.track({ caller, id, requestId }, options.signal, (signal) =>
    make(core, caller, { ...request, id }, { ...options, requestId, signal }),
  );
}

async function make(
  core: Core,
  caller: Principal,
  request: SandboxRequest & { id: string },
  options: CreateOptions,
): Promise<Workload> {
  const { progress = () => {}, from, kind = "sandbox" } = options;
  requirePrivileges(core, caller, { mounts: request.mounts, secrets: request.secrets });
  checkRequest(request);
  const network = wantedNetwork(core, caller, request);
  const { id } = request;
  const requireNoInstance = (): void => {
    const taken =
      kind === "sandbox" && [request.id, request.name].find((name) => name && core.store.table("instances").get(name));
    if (taken) throw new HostlerError("conflict", `"${taken}" is an instance's id; use another name`);
  };
  requireNoInstance();
  const change = { caller, operation: "create", subject: id, signal: options.signal } as const;

  return core.changes.apply(change, async ({ signal, announce }) => {
    const template = from ?? (await findTemplate(core, request.template));
    const driver = driverNamed(core, request.driver || template?.driver || core.defaultDriver);
    const fallback =
      request.preferHostImage && core.authority.allows(caller, "use-host-image") && driver.mountsHostPaths
        ? "host"
        : "minimal";
    const image = request.image || request.template || fallback;
    const origin = template?.origin ?? { image: await obtainImage(core, caller, image, { progress, signal }) };
    core.assets.pin(...assetsOf(origin));
    const spec = specFor(request, network, driver, origin, template);
    requireFit(core, caller, driver, spec, origin, template);
    if (spec.name) await awaitAbandonedName(core, spec.name, signal);
    signal.throwIfAborted();

    // Nothing is awaited between the checks and the reservation, so creates that race cannot both pass.
    requireNoInstance();
    requireFreeVolumes(core, driver, spec);
    admit(core, spec.limits);
    const workload = core.registry.reserve({
      id,
      kind,
      createdBy: caller.door,
      team: caller.team,
      requestId: options.requestId,
      createdAt: Date.now(),
      spec,
      origin,
      machine: "",
      status: "pending",
      detail: "",
      metadata: {},
      warnings: [],
      previews: [],
    });
    for (const { source } of volumesOf(spec))
      if (!core.volumes.find(source)) core.volumes.create(source, { byOwner: isTrusted(caller) });

    const blank = await claim(core, workload, spec, origin, {
      ...{ stock: !from && kind === "sandbox", progress, signal },
      link: spec.network === "none" || network.obstacle ? undefined : spec.network === "public" ? "public" : "closed",
      first: (taken) => connectWorkload(core, workload, taken, network),
      meanwhile: () => openDoors(core, workload),
    });
    workload.record.machine = blank.key;
    hold(core, workload, blank);
    // The last steps of a claim do not watch the signal. While it is pending, a failure undoes it.
    signal.throwIfAborted();
    const facts = factsOf(blank);
    core.registry.update(workload, {
      status: "running",
      // There is no end yet that `extendOnly` could keep.
      lifetime: changeLifetime(undefined, { ...request.lifetime, extendOnly: false }),
      ...facts,
      warnings: [...facts.warnings, ...overruledLimits(request.limits, spec.limits)],
    });
    driver.disposable.delete(blank.key);
    // It is the copy of one that was paused.
    if (blank.guest.lifecycle.prepared) {
      try {
        await restoreIntegrations(core, workload, signal);
        signal.throwIfAborted();
      } catch (error) {
        await erase(core, id);
        throw error;
      }
    }
    announce("sandbox.created", id);
    return workload;
  });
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
  caller: Principal,
  driver: Driver,
  spec: SandboxSpec,
  origin: Origin,
  template: Template | undefined,
): void {
  const showsHost = origin.image.hostMounts.length > 0;
  requirePrivileges(core, caller, { showsHost, template });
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
  { network, ports }: WantedNetwork,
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
    network,
    ports,
    sleep: changePolicy(NEVER_SLEEP, request.sleep),
    tenant: request.tenant ?? "",
    pool: request.pool || "default",
    secrets: request.secrets ?? {},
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
  for (const { source } of volumesOf(spec)) core.volumes.requireNoOtherUser(source);
  if (driver.sharesVolumes) return;
  const names = volumesOf(spec).map(({ source }) => source);
  for (const [index, name] of names.entries()) {
    const [holder = names.indexOf(name) < index ? "this one" : undefined] = usersOfVolume(core, name);
    if (!holder) continue;
    const rule = `the ${driver.name} driver needs a volume to itself`;
    throw new HostlerError("conflict", `the volume "${name}" is in use by sandbox ${holder}, and ${rule}`);
  }
}
