import type { Action } from "../../wire/actions.js";
import { HostlerError } from "../../wire/errors.js";
import type { Right } from "../../wire/rights.js";
import type { Creations } from "../creations.js";
import type { Registry } from "../registry.js";
import { noSuchInstance } from "../registry.js";
import {
  type Access,
  type Facts,
  HOST,
  POLICY,
  type Provenance,
  type Resource,
  refusalOf,
  type Target,
} from "./policy.js";
import { AGENT, OPERATOR, type Principal } from "./principal.js";

/** The action that each kind of change is. The journal stores these keys. */
const ACTIONS = {
  create: "create",
  destroy: "destroy",
  pause: "pause-resume",
  resume: "pause-resume",
  wake: "pause-resume",
  start: "start-stop",
  stop: "start-stop",
  update: "alter",
  snapshot: "alter",
  rollback: "alter",
  template: "change-host",
  image: "change-host",
  volume: "change-host",
  apply: "change-host",
  backup: "back-up",
  "restore-test": "back-up",
  restore: "supervise",
  sleep: "supervise",
  supervise: "supervise",
  reconcile: "supervise",
} satisfies Record<string, Action>;
export type Operation = keyof typeof ACTIONS;

const INSTANCE_ACTIONS: Partial<Record<Operation, Action>> = { update: "game-update", snapshot: "snapshot-self" };
const INSTANCE = "instance:";
const WHILE_DRAINING: readonly Operation[] = ["destroy", "reconcile"];

declare const granted: unique symbol;

/** Proof that the policy has allowed something. Only `authorise` makes one. */
export interface Grant {
  readonly [granted]: true;
  readonly principal: Principal;
  readonly action: Action;
  readonly target: Target;
  /** The target's. */
  readonly id: string;
  /** Also whether it counts as activity. */
  readonly mayWake: boolean;
  readonly mayWrite: boolean;
}

/** Decides what a caller may do, the same way for every door. */
export class Authority implements Facts {
  #draining = false;
  /** The instances open after the core, and set these two. */
  holderOf: (kind: Resource, name: string) => string | undefined = () => undefined;
  hasInstance: (id: string) => boolean = () => false;
  /** Set while this agent is an update that may yet be rolled back. It hears of every change, and may refuse it. */
  probation: ((caller: Principal, operation: Operation) => void) | undefined;

  constructor(
    public remoteAccess: Access,
    private readonly registry: Pick<Registry, "find" | "notFound">,
    private readonly creations: Pick<Creations, "all">,
    readonly remoteRights: readonly Right[] = [],
  ) {}

  authorise(principal: Principal, action: Action, target: Target = HOST): Grant {
    if (action === "overwrite") this.probation?.(principal, "destroy");
    const refusal = refusalOf(principal, action, target, this);
    if (refusal) throw refusal;
    const { readsBeside } = POLICY[action];
    const mayWake = this.mayDisturb(principal, readsBeside, target);
    return { principal, action, target, id: target.id, mayWake, mayWrite: !readsBeside } as Grant;
  }

  allows(principal: Principal, action: Action, target: Target = HOST): boolean {
    return refusalOf(principal, action, target, this) === undefined;
  }

  /** Whether a call that only looks may have a side effect, which amounts to `action`. */
  mayDisturb(principal: Principal, action: Action | undefined, target: Target): boolean {
    return !(principal.is === "remote" && principal.passive) && (!action || this.allows(principal, action, target));
  }

  /** After any wait, since the id may by now be another workload's. */
  confirm({ principal, action, target }: Grant): void {
    this.authorise(principal, action, target);
  }

  /** For the agent's own work inside a workload. */
  asAgent(id: string): Grant {
    return this.authorise(AGENT, "exec", { kind: "workload", id });
  }

  /** For every change. `subject` is a workload's id, or `kind:name` for anything else. */
  admit(caller: Principal, operation: Operation, subject = ""): Grant {
    const grant = subject.startsWith(INSTANCE)
      ? this.authorise(caller, INSTANCE_ACTIONS[operation] ?? ACTIONS[operation], {
          kind: "instance",
          id: subject.slice(INSTANCE.length),
        })
      : this.authorise(caller, ACTIONS[operation], { kind: "workload", id: subject });
    if (this.#draining && !WHILE_DRAINING.includes(operation))
      throw new HostlerError("host_draining", "the agent is shutting down; try again in a moment");
    this.probation?.(caller, operation);
    return grant;
  }

  /** For what the agent does of its own accord, and an update's rollback must not forget. */
  requireLasting(): void {
    this.probation?.(OPERATOR, "update");
  }

  get isDraining(): boolean {
    return this.#draining;
  }

  /** From now on, nothing new is begun. */
  drain(): void {
    this.#draining = true;
  }

  find(kind: "workload" | "instance", id: string): Provenance | undefined {
    if (kind === "instance") return this.hasInstance(id) ? { kind } : undefined;
    const record = this.registry.find(id)?.record;
    if (record || !id) return record;
    const creation = this.creations.all().find((each) => each.id === id);
    return creation && { kind: "sandbox", createdBy: creation.caller.door };
  }

  notFound({ kind, id }: Target): HostlerError {
    return kind === "instance" ? noSuchInstance(id) : this.registry.notFound(id);
  }
}
