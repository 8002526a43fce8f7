import { HostlerError } from "../wire/errors.js";

/** Who is asking. A door establishes this; nothing in a request can change it. */
export interface Caller {
  door: string;
  /** The machine's owner, on the agent's own socket. */
  local: boolean;
  /** At a hub: the team that it is of, unless that is this host's own. */
  team?: string | undefined;
}

/** The agent acting of its own accord. */
export const AGENT: Caller = { door: "agent", local: true };
/** A workload, which its door confines to itself and its tenant. `remote_access` is not about these. */
export const GUEST: Caller = { door: "guest", local: false };
/** A job whose signature has been checked, by whichever door it came. */
export const OPERATOR: Caller = { door: "job", local: true };

export const ACCESS_LEVELS = ["observe", "operate", "full"] as const;
export type Access = (typeof ACCESS_LEVELS)[number];

export type Operation =
  | "create"
  | "destroy"
  | "pause"
  | "resume"
  | "sleep"
  | "wake"
  | "update"
  | "start"
  | "stop"
  | "supervise"
  | "snapshot"
  | "rollback"
  | "reconcile"
  | "template"
  | "image"
  | "volume"
  | "apply"
  | "backup"
  | "restore"
  | "restore-test";

/** Where a workload came from, as the agent recorded it at its birth. */
interface Provenance {
  id: string;
  kind: string;
  createdBy?: string;
}

export type Resource = "image" | "template" | "volume";

export interface Made {
  /** Made on the machine itself, and not to be had again from anywhere. */
  byOwner?: boolean | undefined;
}

const whileDraining: readonly Operation[] = ["destroy", "reconcile"];

/** Decides what a caller may do, the same way for every door. */
export class Gate {
  #draining = false;
  /** The instance that stands on a resource, if any does. */
  holderOf: (kind: Resource, name: string) => string | undefined = () => undefined;
  /** Set while this agent is an update that may yet be rolled back. It hears of every change, and may refuse it. */
  probation: ((caller: Caller, operation: Operation) => void) | undefined;

  constructor(public remoteAccess: Access = "full") {}

  get isDraining(): boolean {
    return this.#draining;
  }

  /** From now on, nothing new is begun. */
  drain(): void {
    this.#draining = true;
  }

  /** For every change. `workload` is its subject, if that is one. */
  admit(caller: Caller, operation: Operation, workload?: Provenance): void {
    this.require(caller, "operate", "changing anything");
    this.requireReach(caller, workload);
    if (this.#draining && !whileDraining.includes(operation)) {
      throw new HostlerError("host_draining", "the agent is shutting down; try again in a moment");
    }
    this.probation?.(caller, operation);
  }

  /** `what` is the subject of a sentence, here and below. */
  require(caller: Caller, level: Access, what: string): void {
    if (caller.local || caller === GUEST) return;
    if (ACCESS_LEVELS.indexOf(this.remoteAccess) >= ACCESS_LEVELS.indexOf(level)) return;
    throw new HostlerError(
      "forbidden",
      `${what} needs remote_access = "${level}", and this host has "${this.remoteAccess}"; only its owner can change that`,
    );
  }

  /** For whatever goes inside a workload: commands, files, consoles and ports. */
  requireReach(caller: Caller, workload: Provenance | undefined): void {
    if (!workload) return;
    const own = workload.kind === "sandbox" && workload.createdBy === caller.door;
    this.require(caller, own ? "operate" : "full", `reaching into the ${workload.kind} "${workload.id}"`);
  }

  /** For whatever would cost a workload its disk. An instance holds data, and goes only with its declaration. */
  requireDisposable(caller: Caller, record: Provenance | undefined): void {
    if (record?.kind !== "instance" || caller === AGENT) return;
    throw new HostlerError(
      "forbidden",
      `"${record.id}" is an instance, not a sandbox; use "hostler stop ${record.id}"`,
    );
  }

  /** For whatever replaces, removes or attaches something that an instance may stand on. `changed` is what it would alter. */
  requireUnheld(caller: Caller, kind: Resource, name: string, changed?: Made): void {
    const holder = caller.local ? undefined : this.holderOf(kind, name);
    if (holder) {
      throw new HostlerError(
        "forbidden",
        `the ${kind} "${name}" belongs to the instance "${holder}", and only the machine's owner may touch it; use another name`,
      );
    }
    if (changed?.byOwner) this.require(caller, "full", `changing the owner's ${kind} "${name}"`);
  }

  /** For whatever destroys or overwrites an instance's data. The owner confirms; anybody else brings a signed job. */
  requireConsent(caller: Caller, confirmed: boolean, what: string, job: string): void {
    this.probation?.(caller, "destroy");
    if (caller === OPERATOR || (caller.local && confirmed)) return;
    throw caller.local
      ? new HostlerError("forbidden", `${what} cannot be undone; confirm it with --yes`, { details: { confirm: what } })
      : new HostlerError("forbidden", `${what} needs the operator's signature; see "hostler job new ${job}"`);
  }

  /** For what the agent does of its own accord, and an update's rollback must not forget. */
  requireLasting(): void {
    this.probation?.(OPERATOR, "update");
  }

  /** For whatever reads or changes the host itself. */
  requireOwner(caller: Caller, what: string): void {
    if (!caller.local) throw new HostlerError("forbidden", `${what} is only for callers on the agent's own socket`);
  }
}
