// Desired state comes in here, from the configuration, from `hostler apply` and from the hub, and is judged by its concerns.

import { excerpt, HostlerError, messageOf } from "../../wire/errors.js";
import { isHeld } from "../authority/concerns.js";
import { isOwnerOrJob, isTrusted, type Principal } from "../authority/principal.js";
import { standsOn } from "../data/care.js";
import type { Data } from "../data/data.js";
import { putStorage } from "../data/retire.js";
import { seriesOf } from "../data/series.js";
import type { Source } from "../instances/instance.js";
import { isOutdated } from "../instances/instances.js";
import { imageOf } from "../instances/spec.js";
import { plan } from "./plan.js";
import { type Held, SOURCES, Sources } from "./sources.js";
import { type Desired, keyOf, type Step } from "./step.js";
import { problemsOf, refuse } from "./validate.js";

/** As much of a change's name as listings show. */
const SHORT_NAME = 8;

export interface ApplyOptions {
  /** For the agent's own configuration file. Any other source is known by its caller. */
  source?: "config" | undefined;
  /** The owner has edited that file, which confirms all but removals. */
  edited?: boolean;
  confirmed?: boolean;
  dryRun?: boolean;
  /** What a dry run called its plan. Any other plan is refused. */
  plan?: string | undefined;
  /** Leaves out every instance but this one. */
  only?: string;
}

export type Verdict = Step & { held?: Held; restarts?: boolean; failure?: string };

export interface Application {
  /** It was older than what the host has, and nothing was looked at. */
  stale: boolean;
  steps: Verdict[];
  /** Of a dry run: changes with any step, and with anything that a step would replace. */
  plan?: string;
  /** Carries out what has been recorded, and never rejects. If it is not called, the next pass does it. */
  act(): Promise<void>;
}

export class Reconciler {
  readonly #sources: Sources;

  constructor(private readonly data: Data) {
    this.#sources = new Sources(data.core.store, data.sealer);
  }

  /** When this returns, all that was not held is recorded, whole and on the disk. */
  apply(caller: Principal, desired: Desired, options: ApplyOptions = {}): Application {
    const [{ core }, sources] = [this.data, this.#sources];
    core.authority.admit(caller, "apply");
    const source = isTrusted(caller) ? (options.source ?? "apply") : "hub";
    const { generation: last = 0, seen } = sources.get(source);
    const { generation = source === "hub" ? 0 : undefined } = desired;
    if (source !== "config" && generation !== undefined && generation < last)
      return { stale: true, steps: [], act: async () => {} };

    const steps: Verdict[] = plan(this.data, desired, {
      source,
      explicit: isOwnerOrJob(caller),
      ownerOf: (id) => sources.ownerOf(id),
      isRepeated: (step, spec) => seen[keyOf(step)] === sources.digest(spec),
    }).filter(
      ({ kind, id, action }) =>
        !options.only ||
        (kind === "storage" ? action !== "remove" : id === options.only && /create|update/.test(action)),
    );
    const planName = sources.digest([source, steps.map((step) => [step.action, this.#nameOf(step), step.concerns])]);
    if (options.plan && options.plan !== planName) {
      const message = "the plan has changed since its preview, so nothing was applied; preview it again";
      throw new HostlerError("conflict", message);
    }
    this.#judge(steps, source, options);
    if (options.dryRun) return { stale: false, steps, plan: planName, act: async () => {} };

    const passed = steps.filter(({ held }) => !held);
    const effects = core.store.together(() => {
      for (const step of passed) this.#audit(step, source, caller);
      this.#remember(source, caller, desired, generation, steps, options.only);
      return passed.map((step) => this.#record(step, source, caller, !options.only));
    });
    if (steps.length > 0) core.store.sync();
    return { stale: false, steps, act: () => carryOut(passed, effects) };
  }

  /** Those that can still be approved. */
  held(): Held[] {
    return SOURCES.flatMap((source) => this.#sources.get(source).held).filter(
      (held) => held.change === this.#nameOf(held),
    );
  }

  /** By the start of its name, by an id, or as `instance:ID` or `storage:ID`. */
  heldFor(target: string): Held {
    const all = this.held();
    const byId = all.filter((each) => each.id === target || keyOf(each) === target);
    const byName = all.filter(({ change }) => target.length >= SHORT_NAME && change.startsWith(target));
    // The name comes first, since the hub could give an instance the name of the owner's change for an id.
    const matches = byName.length > 0 ? byName : byId;
    const [held] = matches;
    if (!held) throw new HostlerError("not_found", `no change to ${excerpt(target)} is held; see "hostler job ls"`);
    if (matches.every(({ change }) => change === held.change)) return held;
    const choices = matches.map(
      ({ change, action, kind, source }) => `${change.slice(0, SHORT_NAME)} (${action} ${kind}, from ${source})`,
    );
    throw new HostlerError(
      "invalid_request",
      `several changes to "${held.id}" are held; name one: ${choices.join(", ")}`,
    );
  }

  /** For a caller who has been authorised to overwrite. */
  async approve(caller: Principal, held: Held): Promise<void> {
    const { core, targets } = this.data;
    const { source } = held;
    const known = targets.all().map(({ spec }) => spec);
    if (held.kind === "instance" && held.spec)
      refuse(problemsOf(held.spec, known, ({ id }) => targets.find(id)?.path ?? ""));
    const effect = core.store.together(() => {
      const { seen, held: all } = this.#sources.get(source);
      this.#audit(held, source, caller);
      const effect = this.#record(held, source, caller, true);
      const taken = held.spec && { [keyOf(held)]: this.#sources.digest(held.spec) };
      this.#sources.put(source, { seen: { ...seen, ...taken }, held: all.filter((each) => each !== held) });
      return effect;
    });
    core.store.sync();
    await effect();
  }

  /** Another hub counts from its own start. */
  forgetGeneration(source: Source): void {
    this.#sources.put(source, { generation: undefined });
  }

  /** Unmounts a target and forgets it. What is on it stays. */
  async forgetStorage(id: string): Promise<void> {
    const { instances, targets } = this.data;
    const [path, known] = [targets.find(id)?.path ?? "", targets.all().map(({ spec }) => spec)];
    const users = instances
      .all()
      .filter(
        ({ spec, record }) =>
          !record.removal && (standsOn(spec, id, path) || seriesOf(spec, known).some(({ storage }) => storage === id)),
      );
    if (users.length > 0)
      throw new HostlerError(
        "conflict",
        `the storage "${id}" is in use by ${users.map((each) => each.id).join(", ")}; change those first`,
      );
    await targets.forget(id);
    this.#sources.setOwner(id, undefined);
    this.data.core.events.publish("storage.removed", id);
  }

  #judge(steps: Verdict[], source: Source, { confirmed, edited }: ApplyOptions): void {
    const earlier = new Map(this.#sources.get(source).held.map((held) => [held.change, held]));
    const waiting: string[] = [];
    for (const step of steps) {
      // Storage comes first in a plan. What stands on a target waits with that.
      const spec = step.kind === "instance" && step.spec;
      const needed =
        spec &&
        waiting.find(
          (id) =>
            spec.holdings.some(({ storage, bulk }) => storage === id || bulk === id) ||
            spec.backups.some(({ storage }) => storage === id || !storage),
        );
      if (needed) step.concerns.push({ reason: `it needs the storage "${needed}", which is held`, losesData: true });
      const consented = confirmed || (edited && step.action !== "remove");
      if (!isHeld(step, source, consented === true)) continue;
      const change = this.#nameOf(step);
      step.held = earlier.get(change) ?? { ...step, source, change, since: Date.now() };
      if (step.kind === "storage" && step.action === "create") waiting.push(step.id);
    }
  }

  #nameOf(step: Step): string {
    const { instances, targets } = this.data;
    const present = step.kind === "instance" ? instances.find(step.id)?.record : targets.find(step.id);
    return this.#sources.digest([keyOf(step), present?.incarnation, present?.spec, step.spec]);
  }

  #remember(
    source: Source,
    caller: Principal,
    desired: Desired,
    generation: number | undefined,
    steps: Verdict[],
    only: string | undefined,
  ): void {
    const [{ instances, audit, core }, sources] = [this.data, this.#sources];
    const before = sources.get(source);
    const held = steps.flatMap((step) => step.held ?? []);
    const waiting = new Set(held.map(keyOf));
    const entries = [
      ...desired.storage.map((spec) => [keyOf({ kind: "storage", id: spec.id }), spec] as const),
      ...desired.instances
        .filter(({ id }) => !only || id === only)
        .map((spec) => [keyOf({ kind: "instance", id: spec.id }), spec] as const),
    ];
    const seen = Object.fromEntries(entries.map(([key, spec]) => [key, waiting.has(key) ? "" : sources.digest(spec)]));
    sources.put(
      source,
      only ? { seen: { ...before.seen, ...seen } } : { seen, held, generation: generation ?? before.generation },
    );
    const known = new Set(before.held);
    for (const { kind, id, action, concerns } of held.filter((each) => !known.has(each))) {
      const detail = concerns.map(({ reason }) => reason).join("; ");
      if (kind === "instance" && action === "remove") instances.find(id)?.update({ declared: false });
      audit.note({ actor: caller.door, action: `${action} ${kind}`, target: id, outcome: "held", detail });
      core.events.publish("change.held", id, detail);
    }
  }

  /** Before anything is recorded, so that a change which cannot be audited is not half taken. */
  #audit({ kind, id, action, changes, concerns }: Step, source: Source, caller: Principal): void {
    // What the owner writes in the configuration is its own record.
    if (source === "config" && concerns.length === 0) return;
    const detail = action === "update" ? changes.map((change) => change.split(" ")[0]).join(", ") : "";
    this.data.audit.append({
      actor: caller.door,
      action: `${action} ${kind}`,
      target: id,
      outcome: "accepted",
      detail,
    });
  }

  /** Returns what makes it so. Without `asserting`, the state that it declares is left for the command that follows. */
  #record(step: Verdict, source: Source, caller: Principal, asserting: boolean): () => Promise<void> {
    const [{ instances }, { kind, id, action }] = [this.data, step];
    this.data.core.events.publish("change.accepted", id, `${action} ${kind}`);
    if (step.kind === "storage") {
      if (!step.spec) return () => this.forgetStorage(id);
      const attaching = putStorage(this.data, step.spec);
      this.#sources.setOwner(id, source);
      return async () => {
        const { state, spec, detail: why } = await attaching;
        if (state !== spec.state)
          throw new HostlerError("capacity_unavailable", `it is ${state}, and will be tried again: ${why}`);
      };
    }
    const known = instances.find(id);
    const instance = known ?? (step.spec ? instances.add(step.spec, source) : instances.get(id));
    if (action === "remove") instance.update({ desired: "stopped", removal: { volumes: false, folders: false } });
    if (step.spec) {
      instance.rcon?.close();
      instance.rcon = undefined;
      const keepsImage = known && source === "hub" && imageOf(known.spec) === imageOf(step.spec);
      const unsignedImage = keepsImage ? known.record.unsignedImage : !isTrusted(caller) || undefined;
      instance.update({ spec: step.spec, source, declared: true, unsignedImage });
    }
    const { state } = instance.spec;
    if (state && asserting && action !== "remove") instance.update({ desired: state, restarts: 0 });
    step.restarts = isOutdated(instance);
    return async () => {
      await instances.bringIntoLine(instance);
      const problem =
        action === "remove"
          ? undefined
          : (instance.rejection ??
            (instance.record.desired === "running" ? instance.parts.care.obstacle(instance) : undefined));
      if (problem) throw new HostlerError("conflict", problem);
    };
  }
}

/** Storage is attached before what stands on it, and let go of after. */
async function carryOut(steps: Verdict[], effects: (() => Promise<void>)[]): Promise<void> {
  const phaseOf = ({ kind, action }: Step): number => (kind === "instance" ? 1 : action === "remove" ? 2 : 0);
  for (const phase of [0, 1, 2]) {
    await Promise.all(
      steps.map(async (step, index) => {
        if (phaseOf(step) !== phase) return;
        await effects[index]?.().catch((error: unknown) => {
          step.failure = messageOf(error);
        });
      }),
    );
  }
}
