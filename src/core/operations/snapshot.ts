import { HostlerError } from "../../wire/errors.js";
import { limits } from "../../wire/limits.js";
import { randomId } from "../../wire/names.js";
import { isTrusted, type Principal } from "../authority/principal.js";
import { assetsOf } from "../image.js";
import { changeLifetime, isShelved, type LifetimeChange, renewLifetime } from "../lifetime.js";
import { type Core, driverNamed } from "../parts.js";
import { isHostPath, volumesOf } from "../spec.js";
import { newTemplateName, noSuchTemplate, ownAsset, requireTemplateName, type Template } from "../template.js";
import { factsOf, type Workload } from "../workload.js";
import { admit } from "./admit.js";
import { claim } from "./claim.js";
import { create, limitsFrom, requireFit } from "./create.js";
import { erase } from "./destroy.js";
import { isOnlyFrozen } from "./pause-for-disk.js";
import { carryOn, plugIn } from "./surroundings.js";
import { atRest, hold, release } from "./tether.js";
import { wake } from "./wake.js";

export interface SnapshotOptions {
  /** Generated when empty. */
  name: string;
  replace: boolean;
  diskOnly: boolean;
  thenDestroy: boolean;
}

export async function snapshot(core: Core, caller: Principal, id: string, options: SnapshotOptions): Promise<Template> {
  const name = requireTemplateName(options.name || newTemplateName(core.registry.get(id).id));
  const requireFree = (): void => {
    const present = core.templates.get(name);
    core.authority.authorise(caller, "use-resource", {
      kind: "template",
      id: name,
      changed: options.replace ? present : undefined,
    });
    if (options.replace || !present) return;
    throw new HostlerError("conflict", `a template called "${name}" exists already; replace it, or use another name`);
  };
  const { template, replaced } = await core.changes.apply(
    { caller, operation: "snapshot", subject: id },
    async (context) => {
      if (options.thenDestroy) core.authority.authorise(caller, "consume", { kind: "workload", id });
      requireFree();
      const captured = await capture(core, core.registry.get(id), name, options.diskOnly, context.signal);
      const template = { ...captured, byOwner: isTrusted(caller) };
      requireFree();
      const replaced = core.templates.get(name);
      core.templates.put(name, template);
      core.store.sync();
      context.announce("template.created", name);
      if (options.thenDestroy) {
        context.reach("destroying");
        await erase(core, id);
        context.announce("sandbox.destroyed", id);
      }
      return { template, replaced };
    },
  );
  if (replaced) await letGoOf(core, replaced);
  return template;
}

/** Saves a workload without registering the result. The caller must hold on to its assets. */
export async function capture(
  core: Core,
  workload: Workload,
  name: string,
  diskOnly: boolean,
  signal: AbortSignal,
): Promise<Template> {
  // A warm one is neither running nor saved, and drivers know only those two.
  if (workload.record.status === "warm" || isOnlyFrozen(core, workload)) await wake(core, workload, {}, signal);
  const { id, spec, machine, status } = workload.record;
  const { snapshots } = driverNamed(core, spec.driver);
  if (!snapshots) throw new HostlerError("unsupported", `the ${spec.driver} driver cannot take snapshots`);
  // Saved memory would believe that it still has the volumes mounted.
  const alive = status !== "stopped" && status !== "error";
  const memory = snapshots.keepsMemory && alive && !diskOnly && volumesOf(spec).length === 0;
  const { origin, added } = await atRest(core, workload, signal, () => snapshots.capture(machine, { memory }, signal));
  workload.activity.touch();
  const sizes = await Promise.all(added.map((asset) => core.assets.size(asset)));
  const sizeBytes = sizes.reduce((sum, size) => sum + size, 0);
  const { driver, limits, user, workdir, env } = spec;
  return { name, driver, origin, memory, limits, user, workdir, env, sizeBytes, createdAt: Date.now(), sandbox: id };
}

export interface ForkOptions {
  count: number;
  lifetime?: LifetimeChange | undefined;
  /** By which the caller can abandon it. */
  requestId?: string | undefined;
  signal?: AbortSignal | undefined;
}

/** All of the copies, or none. They have its settings and host mounts, but neither its volumes nor its ports. */
export function fork(core: Core, caller: Principal, id: string, options: ForkOptions): Promise<Workload[]> {
  return core.creations.track({ caller, id: "", requestId: options.requestId }, options.signal, (signal) =>
    makeCopies(core, caller, id, { ...options, signal }),
  );
}

async function makeCopies(
  core: Core,
  caller: Principal,
  id: string,
  { count, lifetime, requestId, signal }: ForkOptions,
): Promise<Workload[]> {
  if (count > limits.forkCount) {
    throw new HostlerError(
      "limit_exceeded",
      `one fork makes at most ${limits.forkCount} copies; take a snapshot for more`,
    );
  }
  return core.assets.holding(async () => {
    const { spec, lifetime: original } = core.registry.get(id).record;
    const inherited = changeLifetime(original, lifetime);
    core.capacity.requirePossible(spec.limits, Math.max(1, count), 1);
    const from = await core.changes.apply({ caller, operation: "snapshot", subject: id, signal }, (context) =>
      capture(core, core.registry.get(id), id, false, context.signal),
    );
    const { labels, idleTimeoutSec, network, sleep, tenant, pool, secrets } = spec;
    const request = {
      labels,
      idleTimeoutSec,
      network,
      sleep,
      tenant,
      pool,
      secrets,
      lifetime: inherited,
      mounts: spec.mounts.filter(isHostPath),
    };
    const ids = Array.from({ length: Math.max(1, count) }, () => randomId());
    return core.changes.allOrNone(ids, async () => {
      const copies = ids.map((copy) => create(core, caller, { ...request, id: copy }, { from, requestId, signal }));
      await Promise.allSettled(copies);
      signal?.throwIfAborted();
      return Promise.all(copies);
    });
  });
}

/** The old machine goes only once the new one has taken its place in the record. */
export function rollback(core: Core, caller: Principal, id: string, name: string): Promise<Workload> {
  return core.changes.apply({ caller, operation: "rollback", subject: id }, async ({ signal, announce }) => {
    const workload = core.registry.get(id);
    core.authority.authorise(caller, "discard-disk", { kind: "workload", id });
    const template = core.templates.get(name);
    if (!template) throw noSuchTemplate(name);
    const { origin } = template;
    const old = workload.record;
    const driver = driverNamed(core, old.spec.driver);
    const spec = { ...old.spec, limits: limitsFrom(template, old.spec.limits) };
    core.assets.pin(...assetsOf(origin));
    requireFit(core, caller, driver, spec, origin, template);
    admit(core, spec.limits, workload);

    const reason = new HostlerError("sandbox_not_running", `the sandbox "${id}" was rolled back to "${name}"`);
    if (!driver.sharesVolumes && volumesOf(spec).length > 0) {
      await workload.tether?.guest.quiesce(signal);
      await workload.tether?.machine.stop();
    }
    const blank = await claim(core, workload, spec, origin, {
      stock: false,
      link: undefined,
      progress: () => {},
      signal,
    });
    try {
      // For the next agent, should we die before it is destroyed.
      driver.disposable.tryToAdd(old.machine);
      const running = { status: "running", detail: "", unreportedPause: false } as const;
      const lifetime = isShelved(old.status) || old.status === "error" ? renewLifetime(old.lifetime) : old.lifetime;
      core.registry.update(workload, { spec, origin, lifetime, machine: blank.key, ...running, ...factsOf(blank) });
    } catch (error) {
      await core.pool.discard(driver, blank);
      driver.disposable.delete(old.machine);
      throw error;
    }
    driver.disposable.delete(blank.key);
    release(workload, reason);
    core.store.sync();
    await driver.destroy(old.machine);
    hold(core, workload, blank);
    await plugIn(core, workload, blank.machine);
    await carryOn(core, workload, signal);
    announce("sandbox.rolled_back", id, name);
    return workload;
  });
}

/** Returns whether there was one. Its data stays for as long as a sandbox stands on it. */
export async function deleteTemplate(core: Core, caller: Principal, name: string): Promise<boolean> {
  const change = { caller, operation: "template", subject: `template:${name}` } as const;
  const deleted = await core.changes.apply(change, async ({ announce }) => {
    const template = core.templates.get(name);
    core.authority.authorise(caller, "use-resource", { kind: "template", id: name, changed: template });
    if (core.templates.delete(name)) announce("template.deleted", name);
    core.store.sync();
    return template;
  });
  if (deleted) await letGoOf(core, deleted);
  return deleted !== undefined;
}

async function letGoOf(core: Core, { origin }: Template): Promise<void> {
  await core.pool.evict(ownAsset(origin));
  await core.collect();
}
