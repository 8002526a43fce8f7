import type { Socket } from "node:net";
import { sendWithDescriptor } from "../../linux/sockets.js";
import { type Deferred, deferred, within } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { MiB } from "../../wire/limits.js";

const REPLY_MS = 60_000;

interface Reply {
  id?: number;
  return?: unknown;
  error?: { desc?: string };
  event?: string;
  data?: { status?: string; action?: string };
}

/** QEMU's control protocol: a line of JSON for each command, reply and event. */
export class Qmp {
  readonly #awaited = new Map<number, Deferred<unknown>>();
  #migration: Deferred<string> | undefined;
  #lastId = 0;
  #closedBy: HostlerError | undefined;

  /** `lastWords` is what QEMU has printed, for the error if it goes. `onStall` hears that a write has stopped the VM. */
  constructor(
    private readonly socket: Socket,
    lastWords: () => Promise<string>,
    private readonly onStall: () => void,
  ) {
    let pending = "";
    socket.setEncoding("utf8").on("error", () => {});
    socket.on("data", (text: string) => {
      const lines = (pending + text).split("\n");
      pending = lines.pop() ?? "";
      try {
        if (pending.length > MiB) throw new RangeError("too long a line");
        for (const line of lines) this.#receive(JSON.parse(line));
      } catch {
        socket.destroy();
      }
    });
    socket.on("close", async () => {
      this.#closedBy = new HostlerError("internal_error", `QEMU ended: ${(await lastWords()) || "it gave no reason"}`);
      for (const awaited of [...this.#awaited.values(), this.#migration]) awaited?.reject(this.#closedBy);
    });
    // Commands are taken in order, so the next need not wait for this one.
    this.call("qmp_capabilities").catch(() => {});
  }

  /** `fd` goes along, for a command that takes a descriptor. */
  async call<T = unknown>(execute: string, args?: object, fd?: number): Promise<T> {
    if (this.#closedBy) throw this.#closedBy;
    const [id, reply] = [++this.#lastId, deferred<unknown>()];
    const line = `${JSON.stringify({ execute, arguments: args, id })}\n`;
    if (fd === undefined) this.socket.write(line);
    else sendWithDescriptor(this.socket, line, fd);
    this.#awaited.set(id, reply);
    const deadline = { ms: REPLY_MS, waitingFor: `QEMU to ${execute}` };
    return within(deadline, reply.promise).finally(() => this.#awaited.delete(id)) as Promise<T>;
  }

  /** Resolves with the final status of the migration that starts next. Needs the `events` capability. */
  nextMigration(): Promise<string> {
    this.#migration = deferred();
    return this.#migration.promise;
  }

  close(): void {
    this.socket.destroy();
  }

  #receive({ id = 0, error, event, data, ...reply }: Reply): void {
    if (event === "BLOCK_IO_ERROR" && data?.action === "stop") this.onStall();
    const status = (event === "MIGRATION" && data?.status) || "";
    if (["completed", "failed", "cancelled"].includes(status)) this.#migration?.resolve(status);
    if (error) this.#awaited.get(id)?.reject(new HostlerError("internal_error", `QEMU refused: ${error.desc}`));
    else this.#awaited.get(id)?.resolve(reply.return);
  }
}
