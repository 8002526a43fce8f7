import { resolve } from "node:path";
import type { Doorway, Doorways } from "../../core/instances/doorway.js";
import type { Log } from "../../core/log.js";
import type { Admission } from "../../core/network.js";
import { Queues } from "../../core/queues.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { excerpt, HostlerError } from "../../wire/errors.js";
import type { Port } from "../../wire/network.js";
import { AttendedDoorway } from "./attended-doorway.js";
import { type DoormanPlace, DoormanProcess } from "./doorman-process.js";

/** An id names files, one of them a socket, whose address is short. */
const ID = /^[\w-][\w.-]{0,79}$/;

/** Doorways that are each kept by a small process of their own, which outlives the agent. */
export class Doormen implements Doorways {
  readonly #place: DoormanPlace;
  readonly #log: Log;
  readonly #turns = new Queues();
  readonly #opened = new Map<string, AttendedDoorway>();

  constructor({ directory, program, log }: { directory: string; program: string; log: Log }) {
    // A doorman does not share our working directory.
    this.#place = { directory: resolve(directory), program: resolve(program) };
    this.#log = log;
  }

  async open(id: string, ports: Port[], admission: Admission, knocked: () => void): Promise<Doorway> {
    if (!ID.test(id)) {
      const rule = 'up to 80 letters, digits, "_", "." and "-"';
      throw new HostlerError("invalid_request", `${excerpt(id)} cannot name a doorway; use ${rule}`);
    }
    const inTurn = <T>(work: () => Promise<T>): Promise<T> => this.#inTurn(id, work);
    return inTurn(async () => {
      makeFoldersSync(this.#place.directory, 0o700);
      this.#opened.get(id)?.release();
      for (const [other, { isAttended }] of this.#opened) if (!isAttended) this.#opened.delete(other);
      const doorman = new DoormanProcess(this.#place, id);
      const doorway = new AttendedDoorway({ doorman, ports, knocked, inTurn, log: this.#log }, admission);
      await doorway.start().catch(async (error: unknown) => {
        doorway.release();
        await doorman.remove();
        throw error;
      });
      this.#opened.set(id, doorway);
      return doorway;
    });
  }

  closeLeft(id: string): Promise<void> {
    return this.#inTurn(id, async () => {
      if (!this.#opened.get(id)?.isAttended) await new DoormanProcess(this.#place, id).remove();
    });
  }

  async #inTurn<T>(id: string, work: () => Promise<T>): Promise<T> {
    return this.#turns.run(id, work).catch((error: unknown) => {
      throw HostlerError.from(error);
    });
  }
}
