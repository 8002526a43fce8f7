// What the agent and a doorman say to each other, in lines like the router's.
import type { Visitors } from "../../core/instances/doorway.js";
import type { Admission } from "../../core/network.js";
import type { Port } from "../../wire/network.js";

/** An agent replaces a doorman that has another number, which drops its players. Raise it with these messages. */
export const DOORMAN_VERSION = 1;

export interface DoormanSettings {
  socket: string;
  ports: Port[];
}

/** All that a doorman has to be told, so that a new one can take the place of one that died. */
export interface Stance {
  admission: Admission;
  /** Leaves the server's own ports alone even while holding. */
  madeWay: boolean;
}

export interface DoormanCalls {
  /** A doorman binds nothing before the first of these. */
  adopt(stance: Stance): null;
  visitors(nothing: null): Visitors;
}

export interface Knock {
  is: "knock";
}
