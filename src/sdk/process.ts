import { noteBuffered } from "../linux/garbage.js";
import { deferred, onAbort } from "../wire/deadline.js";
import { HostlerError, hasCode } from "../wire/errors.js";
import type { ProcessEvent, Started } from "../wire/gen/hostler/v1/process_pb.js";
import { cutShort, exitOf, messagesOf } from "./convert.js";
import type { Rpc } from "./rpc.js";
import type { Abortable, Content } from "./types/common.js";
import type { Exit, Output } from "./types/process.js";

/** A command that is running, or has run. Iterate over it for its output. */
export class Process implements AsyncIterable<Output>, AsyncDisposable {
  readonly pid: number;
  readonly tag: string;
  readonly terminal: boolean;
  #offset: number;
  #reading = false;
  #exited = false;
  readonly #exit = deferred<Exit>();

  private constructor(
    private readonly rpc: Rpc,
    private readonly sandbox: string,
    started: Started,
    private readonly events: AsyncIterable<ProcessEvent>,
    private readonly leave: () => void,
  ) {
    ({ pid: this.pid, tag: this.tag, terminal: this.terminal } = started);
    this.#offset = Number(started.offset);
  }

  /** @internal */
  static async open(
    rpc: Rpc,
    sandbox: string,
    signal: AbortSignal | undefined,
    call: (signal: AbortSignal) => AsyncIterable<ProcessEvent>,
  ): Promise<Process> {
    const controller = new AbortController();
    const stopListening = onAbort(signal, (error) => controller.abort(error));
    const leave = (): void => {
      stopListening();
      controller.abort(new HostlerError("cancelled", "this reader has left the process; attach to it again"));
    };
    const events = call(controller.signal)[Symbol.asyncIterator]();
    try {
      const first = await events.next();
      if (first.done || first.value.event.case !== "started") throw cutShort("the command had started");
      return new Process(rpc, sandbox, first.value.event.value, { [Symbol.asyncIterator]: () => events }, leave);
    } catch (error) {
      leave();
      throw error;
    }
  }

  /** How much of its output has been read. Pass it to `attach` to carry on from there. */
  get offset(): number {
    return this.#offset;
  }

  /** Attaches to the same process again, from where this reader has got to. */
  rejoin({ signal }: Abortable = {}): Promise<Process> {
    const request = { process: this.#reference, offset: BigInt(this.#offset) };
    return Process.open(this.rpc, this.sandbox, signal, (own) => this.rpc.processes.attach(request, { signal: own }));
  }

  /** Can be done once. The command waits for a slow reader, and leaving the loop early is the same as disposal. */
  async *[Symbol.asyncIterator](): AsyncGenerator<Output, void> {
    if (this.#reading) throw new HostlerError("conflict", "this process's output is being read already; attach again");
    this.#reading = true;
    let [skipped, exit]: [number, Exit | undefined] = [0, undefined];
    try {
      for await (const { event } of this.events) {
        if (event.case === "gap") skipped += Number(event.value);
        else if (event.case === "exit") exit = exitOf(event.value);
        else if (event.case === "stdout" || event.case === "stderr") {
          this.#offset += skipped + event.value.length;
          noteBuffered(2 * event.value.length);
          yield { stream: event.case, data: event.value, skipped };
          skipped = 0;
        }
      }
      this.#exited = exit !== undefined;
      if (exit) this.#exit.resolve(exit);
    } catch (error) {
      this.#exit.reject(error);
      throw error;
    } finally {
      this.#exit.reject(new HostlerError("cancelled", "the reader left before the process ended"));
      this.leave();
    }
  }

  /** Waits for the exit. Unless something is reading the output, that is thrown away. */
  async wait(): Promise<Exit> {
    if (!this.#reading) for await (const _ of this);
    return this.#exit.promise;
  }

  /** Resolves when the process has been given all of `content`, or has stopped reading. `end` then closes its input. */
  async write(content: Content, { end = false, signal }: Abortable & { end?: boolean } = {}): Promise<void> {
    await this.#unlessGone(
      this.rpc.processes.writeStdin(messagesOf({ process: this.#reference, close: end }, content), { signal }),
    );
  }

  /** Closes its standard input. */
  end(options?: Abortable): Promise<void> {
    return this.write([], { ...options, end: true });
  }

  async resize(size: { rows: number; cols: number }, { signal }: Abortable = {}): Promise<void> {
    await this.#unlessGone(this.rpc.processes.resize({ process: this.#reference, size }, { signal }));
  }

  /** Signals its process group. One that has ended already is fine. */
  async kill(name = "SIGKILL", { signal }: Abortable = {}): Promise<void> {
    if (!this.#exited)
      await this.#unlessGone(this.rpc.processes.signal({ process: this.#reference, signal: name }, { signal }));
  }

  /** Stops reading. That kills a command from `spawn`, unless it is `detachable`. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.leave();
  }

  get #reference(): { sandbox: string; selector: { case: "pid"; value: number } } {
    return { sandbox: this.sandbox, selector: { case: "pid", value: this.pid } };
  }

  async #unlessGone(call: Promise<unknown>): Promise<void> {
    await call.catch((error: unknown) => {
      // With a cause, it is the caller's own input that was not found.
      if (!hasCode(error, "not_found") || error.cause) throw error;
    });
  }
}
