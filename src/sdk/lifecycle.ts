import { join } from "node:path";
import { readLine } from "../linux/conversation.js";
import { dialUnix } from "../linux/socket-path.js";
import { LONGEST_TIMER_MS, within } from "../wire/deadline.js";
import { errnoOf, HostlerError } from "../wire/errors.js";
import {
  decodeLifecycle,
  encodeLifecycle,
  GUEST_PORT,
  type GuestRequest,
  type GuestResponse,
  guestResponse,
  type IntegrationReport,
  readLifecycle,
} from "../wire/lifecycle.js";
import { HOOKS_MS } from "../wire/lifecycle-times.js";
import { wholeNumber } from "./convert.js";
import type { Abortable } from "./types/common.js";

const DEFAULT_TIMEOUT_MS = 10_000;

export interface LifecycleOptions extends Abortable {
  /** Ten seconds by default, on top of the time that the request lets the guest take. */
  timeoutMs?: number;
}

type Fields<Name extends string> = Extract<GuestResponse, Record<Name, unknown>>[Name];

/** A client of mvm's lifecycle protocol, for the `v.sock` of a Hostler workload or of a Firecracker VM. */
export class LifecycleClient {
  constructor(readonly socketPath: string) {}

  /** For a folder that holds `runtime/v.sock`, such as `$HOSTLER_HOME/workloads/ID`. */
  static forInstance(directory: string): LifecycleClient {
    return new LifecycleClient(join(directory, "runtime/v.sock"));
  }

  /** Whether the answer was a Pong. */
  async ping(options: LifecycleOptions = {}): Promise<boolean> {
    return (await this.request("Ping", options)) === "Pong";
  }

  workerStatus(options: LifecycleOptions = {}): Promise<Fields<"WorkerStatus">> {
    return this.#expect("WorkerStatus", "WorkerStatus", options);
  }

  /** Waits for the guest's work to end, and writes its data to disk. It does not pause the guest. */
  async sleepPrep(drainTimeoutSec = 30, options: LifecycleOptions = {}): Promise<Fields<"SleepPrepAck">> {
    const request = { SleepPrep: { drain_timeout_secs: wholeNumber("drainTimeoutSec", drainTimeoutSec) ?? 0 } };
    return this.#expect("SleepPrepAck", request, {
      timeoutMs: DEFAULT_TIMEOUT_MS + drainTimeoutSec * 1000,
      ...options,
    });
  }

  /** Whether every restore command succeeded. */
  async wake(options: LifecycleOptions = {}): Promise<boolean> {
    return (await this.#expect("WakeAck", "Wake", { timeoutMs: DEFAULT_TIMEOUT_MS + HOOKS_MS, ...options })).success;
  }

  async integrationStatus(options: LifecycleOptions = {}): Promise<IntegrationReport[]> {
    return (await this.#expect("IntegrationStatusReport", "IntegrationStatus", options)).integrations;
  }

  /** With no names, Hostler's guests checkpoint them all. */
  checkpointIntegrations(names: string[] = [], options: LifecycleOptions = {}): Promise<Fields<"CheckpointResult">> {
    const request = { CheckpointIntegrations: { integrations: names } };
    return this.#expect("CheckpointResult", request, { timeoutMs: DEFAULT_TIMEOUT_MS + HOOKS_MS, ...options });
  }

  /** One request on a connection of its own. The answer may be an `Error`. */
  async request(request: GuestRequest, { timeoutMs, signal }: LifecycleOptions = {}): Promise<GuestResponse> {
    const frame = encodeLifecycle(request);
    const socket = dialUnix(this.socketPath).on("error", () => {});
    const converse = async (): Promise<GuestResponse> => {
      socket.write(`CONNECT ${GUEST_PORT}\n`);
      // Firecracker's number is a port of its own, not the one that was asked for.
      if (!(await readLine(socket, 64))?.startsWith("OK ")) throw this.#unanswered(`refused CONNECT ${GUEST_PORT}`);
      socket.write(frame);
      const body = await readLifecycle(socket);
      if (!body) throw this.#unanswered("hung up without an answer");
      return decodeLifecycle(guestResponse, body);
    };
    const ms = Math.min(timeoutMs ?? DEFAULT_TIMEOUT_MS, LONGEST_TIMER_MS);
    return within({ ms, waitingFor: `an answer on ${this.socketPath}`, signal }, converse())
      .catch((error: unknown) => Promise.reject(errnoOf(error) ? this.#unanswered(`gave ${errnoOf(error)}`) : error))
      .finally(() => socket.destroy());
  }

  async #expect<Name extends string>(
    name: Name,
    request: GuestRequest,
    options: LifecycleOptions,
  ): Promise<Fields<Name>> {
    const response = await this.request(request, options);
    if (typeof response === "object" && name in response) return Object.values(response)[0];
    if (typeof response === "object" && "Error" in response) {
      throw new HostlerError("sandbox_not_running", response.Error.message);
    }
    throw new HostlerError("internal_error", `the guest answered with something other than ${name}`);
  }

  #unanswered(what: string): HostlerError {
    return new HostlerError("agent_unreachable", `${this.socketPath} ${what}; check that the guest and its agent run`);
  }
}
