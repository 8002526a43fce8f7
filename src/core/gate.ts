import { HostlerError } from "../wire/errors.js";

/** Who is asking. A door establishes this; nothing in a request can change it. */
export interface Caller {
  door: string;
  /** The machine's owner, on the agent's own socket. */
  local: boolean;
}

/** The agent acting of its own accord. */
export const AGENT: Caller = { door: "agent", local: true };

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
  | "volume";

const whileDraining: readonly Operation[] = ["destroy", "reconcile"];

/** Decides what a caller may do, the same way for every door. */
export class Gate {
  #draining = false;

  /** From now on, nothing new is begun. */
  drain(): void {
    this.#draining = true;
  }

  admit(operation: Operation): void {
    if (this.#draining && !whileDraining.includes(operation)) {
      throw new HostlerError("host_draining", "the agent is shutting down; try again in a moment");
    }
  }

  /** For whatever would cost a workload its disk. An instance holds data, and goes only with its declaration. */
  requireDisposable(caller: Caller, record: { id: string; kind: string } | undefined): void {
    if (record?.kind !== "instance" || caller === AGENT) return;
    throw new HostlerError(
      "forbidden",
      `"${record.id}" is an instance, not a sandbox; use "hostler stop ${record.id}"`,
    );
  }

  /** For whatever reads or changes the host itself. `what` is the subject of a sentence. */
  requireOwner(caller: Caller, what: string): void {
    if (!caller.local) throw new HostlerError("forbidden", `${what} is only for callers on the agent's own socket`);
  }
}
