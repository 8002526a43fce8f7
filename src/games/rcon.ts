import { setTimeout as sleep } from "node:timers/promises";
import type { RconSettings } from "../core/instances/spec.js";
import { abortError, abortingAt, deferred, onAbort, within } from "../wire/deadline.js";
import { HostlerError, hasCode } from "../wire/errors.js";
import { KiB } from "../wire/limits.js";
import { type Connection, PATIENCE } from "./rcon/connection.js";
import { type Dialect, dialects } from "./rcon/dialects.js";
import { openSource } from "./rcon/source.js";
import { openWeb, webRconPasswordProblem } from "./rcon/web.js";

export { webRconPasswordProblem };

const REPLY_MS = 30_000;
const TURN_MS = 120_000;
const IDLE_MS = 60_000;
const MOST_WAITING = 64;
const MOST_COMMAND_BYTES = 64 * KiB;
/** Rust bans an address after five wrong passwords, so a refusal stands this long without asking again. */
const WEB_REFUSAL_MS = 60_000;
/** Rust may turn away an address that connected within the last second. */
const WEB: Dialect = { end: "marked", reconnectMs: 1100 };

/** One server's RCON. Commands run in turn on a kept connection, and none is ever sent twice. */
export class Rcon {
  readonly #dialect: Dialect;
  /** One for each command that is running or waiting. */
  readonly #pending = new Set<AbortController>();
  #tail: Promise<void> = Promise.resolve();
  #connection: Connection | undefined;
  #idle: NodeJS.Timeout | undefined;
  #connectAfter = 0;
  #refusal: { error: HostlerError; until: number } | undefined;

  constructor(private readonly settings: RconSettings) {
    this.#dialect = settings.kind === "webrcon" ? WEB : dialects[settings.dialect];
  }

  /** A failure has `details.sent` if the command was written, and so may have run. */
  async send(command: string, signal: AbortSignal): Promise<string> {
    this.#check(command);
    const [before, done, own] = [this.#tail, deferred(), new AbortController()];
    this.#tail = before.then(() => done.promise);
    this.#pending.add(own);
    const stopListening = onAbort(signal, (error) => own.abort(error));
    clearTimeout(this.#idle);
    try {
      await within({ ms: TURN_MS, waitingFor: "earlier RCON commands", signal: own.signal }, before);
      const connection = this.#connection?.usable ? this.#connection : await this.#connect(own.signal);
      if (own.signal.aborted) throw abortError(own.signal);
      return await this.#run(connection, command, own.signal);
    } catch (error) {
      throw HostlerError.from(error);
    } finally {
      stopListening();
      this.#pending.delete(own);
      if (this.#pending.size === 0 && this.#connection) this.#idle = setTimeout(() => this.#drop(), IDLE_MS).unref();
      done.resolve();
    }
  }

  /** Cancels the commands under way. A later one connects anew. */
  close(): void {
    const reason = new HostlerError("cancelled", "the RCON connection was closed before the reply came");
    for (const command of this.#pending) command.abort(reason);
    this.#refusal = undefined;
    this.#drop();
  }

  #check(command: string): void {
    const { kind, password } = this.settings;
    const most = this.#dialect.mostCommandBytes ?? MOST_COMMAND_BYTES;
    const problem = kind === "webrcon" ? webRconPasswordProblem(password) : undefined;
    if (problem) throw new HostlerError("invalid_request", problem);
    // Some games never answer an empty command, and most would run only what precedes a NUL.
    if (command.trim() === "" || command.includes("\0")) {
      throw new HostlerError("invalid_request", "the RCON command is empty or holds a NUL; send it as plain text");
    }
    if (Buffer.byteLength(command) > most) {
      throw new HostlerError("limit_exceeded", `an RCON command to this game may have ${most} bytes; shorten it`);
    }
    if (this.#pending.size >= MOST_WAITING) {
      throw new HostlerError("capacity_unavailable", `${MOST_WAITING} RCON commands are waiting; try again later`);
    }
  }

  async #connect(signal: AbortSignal): Promise<Connection> {
    this.#drop();
    if (this.#refusal && performance.now() < this.#refusal.until) throw this.#refusal.error;
    const pause = this.#connectAfter - performance.now();
    if (pause > 0) await sleep(pause, undefined, { signal }).catch(() => Promise.reject(abortError(signal)));
    const isWeb = this.settings.kind === "webrcon";
    let spacing = this.#dialect.reconnectMs ?? 0;
    try {
      this.#connection = await (isWeb ? openWeb : openSource)(this.settings, PATIENCE, signal);
      return this.#connection;
    } catch (error) {
      // A server that is not there counts no connections.
      if (hasCode(error, "sandbox_not_running")) spacing = 0;
      if (isWeb && hasCode(error, "unauthenticated")) {
        this.#refusal = { error, until: performance.now() + WEB_REFUSAL_MS };
      }
      throw error;
    } finally {
      this.#connectAfter = performance.now() + spacing;
    }
  }

  async #run(connection: Connection, command: string, signal: AbortSignal): Promise<string> {
    const deadline = { ms: REPLY_MS, waitingFor: "the reply to an RCON command, which may have run,", signal };
    const reply = await abortingAt(deadline, (signal) => connection.run(command, signal)).catch((failure: unknown) => {
      // Its reply may still come, and be taken for the next command's.
      this.#drop();
      const { code, message, details } = HostlerError.from(failure);
      throw new HostlerError(code, message, { details: { ...details, sent: "true" } });
    });
    if (reply.trim() !== this.#dialect.throttled) return reply;
    throw new HostlerError(
      "capacity_unavailable",
      "the server did not run the RCON command, having had too many; wait a little, or raise its RconMaxKarma",
      { details: { sent: "true", refused: "true" } },
    );
  }

  #drop(): void {
    clearTimeout(this.#idle);
    this.#connection?.close();
    this.#connection = undefined;
  }
}
