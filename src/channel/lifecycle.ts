import { HostlerError } from "../wire/errors.js";
import { decodeLifecycle, type GuestRequest, type GuestResponse, guestResponse } from "../wire/lifecycle.js";
import { HOOKS_MS, LONGEST_DRAIN_MS } from "../wire/lifecycle-times.js";
import { limits } from "../wire/limits.js";
import type { Payload } from "../wire/messages.js";
import type { GuestChannel } from "./channel.js";
import { call } from "./commands.js";
import { brokenProtocol } from "./stream.js";

/** For a request that involves no waiting. A guest that is later than this loses nothing but that one answer. */
const PROMPT_MS = 10_000;
const DRAIN_SECONDS = 10;

export type Answer = Payload<"hostler.reply"> & { response: GuestResponse };

function allowance(request: GuestRequest): number {
  if (typeof request === "string") return request === "Wake" ? 2 * HOOKS_MS : 0;
  if (!("SleepPrep" in request)) return 2 * HOOKS_MS;
  return Math.min(request.SleepPrep.drain_timeout_secs * 1000, LONGEST_DRAIN_MS) + HOOKS_MS;
}

/** mvm's lifecycle protocol, carried over the channel. */
export class GuestLifecycle {
  /** Whether the guest is owed a wake. */
  prepared: boolean;
  /** How its last wake went. */
  wokeWell = false;

  constructor(private readonly channel: GuestChannel) {
    this.prepared = channel.ready.hostler?.prepared ?? false;
  }

  /** False for a guest that an earlier release started. */
  get isSupported(): boolean {
    return this.channel.ready.hostler?.features.includes("lifecycle") ?? false;
  }

  requireSupport(): void {
    if (this.isSupported) return;
    throw new HostlerError("unsupported", "this sandbox's guest agent is from an earlier release; start from an image");
  }

  /** `own` marks the agent's requests around a pause. */
  async ask(request: GuestRequest, own: boolean, signal?: AbortSignal): Promise<Answer> {
    this.requireSupport();
    const payload = { request: JSON.stringify(request), own };
    const reply = await call(this.channel, "hostler.lifecycle", payload, signal, PROMPT_MS + allowance(request));
    if (!reply.answer || reply.answer.length > limits.lifecycleFrameBytes)
      throw brokenProtocol("a bad lifecycle answer");
    return { ...reply, response: decodeLifecycle(guestResponse, reply.answer) };
  }

  /** How long it has had nothing to do, as far as it knows. */
  async quietMs(signal?: AbortSignal): Promise<number> {
    const { response, connections, quiet_ms } = await this.ask("WorkerStatus", true, signal);
    const idle = typeof response === "object" && "WorkerStatus" in response && response.WorkerStatus.status === "idle";
    return idle && !connections ? (quiet_ms ?? Number.POSITIVE_INFINITY) : 0;
  }

  /** `problem` says what failed, if anything did. It is `critical` if that should cancel an automatic sleep. */
  async checkpoint(signal: AbortSignal): Promise<{ problem: string | undefined; critical: boolean }> {
    // A guest that is stuck shows it here, long before a checkpoint would be overdue.
    await this.ask("Ping", true, signal);
    this.prepared = true;
    const { response, blocking } = await this.ask({ CheckpointIntegrations: { integrations: [] } }, true, signal);
    const result =
      typeof response === "object" && "CheckpointResult" in response ? response.CheckpointResult : undefined;
    return { problem: result?.detail?.slice(0, 1000), critical: Boolean(blocking?.length) };
  }

  async sleepPrep(signal: AbortSignal): Promise<void> {
    await this.ask({ SleepPrep: { drain_timeout_secs: DRAIN_SECONDS } }, true, signal);
  }

  /** Whether every restore command succeeded. Unless `all`, only what was checkpointed is restored. */
  async wake(all: boolean, signal?: AbortSignal): Promise<boolean> {
    this.prepared = false;
    const { response } = await this.ask("Wake", !all, signal);
    this.wokeWell = typeof response === "object" && "WakeAck" in response && response.WakeAck.success;
    return this.wokeWell;
  }
}
