// Between the SDK's plain objects and the protobuf messages.
import { resolve } from "node:path";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { noteBuffered } from "../linux/garbage.js";
import { slices } from "../wire/bytes.js";
import { type ExitCause, signalName } from "../wire/commands.js";
import { HostlerError } from "../wire/errors.js";
import type * as processes from "../wire/gen/hostler/v1/process_pb.js";
import type * as sandboxes from "../wire/gen/hostler/v1/sandbox_pb.js";
import { KiB } from "../wire/limits.js";
import type { Content } from "./types/common.js";
import type { CommandLine, Exit, SpawnOptions } from "./types/process.js";
import type { Lifetime, Network, Sample, SandboxInfo, Secret, SleepPolicy } from "./types/sandbox.js";
import type { TemplateInfo } from "./types/storage.js";

const CHUNK_BYTES = 512 * KiB;

export function dateOf(ms: bigint): Date {
  return new Date(Number(ms));
}

/** Refuses what protobuf would only call an encoding error. */
export function wholeNumber(name: string, value: number | undefined, most = 0xffff_ffff): number | undefined {
  if (value === undefined || (Number.isInteger(value) && value >= 0 && value <= most)) return value;
  throw new HostlerError("invalid_request", `${name} must be a whole number from 0 to ${most}, not ${value}`);
}

export function commandOf(line: CommandLine, options: SpawnOptions): MessageInitShape<typeof processes.CommandSchema> {
  const [cmd, ...args] = typeof line === "string" ? ["/bin/sh", "-c", line] : line;
  const { env, cwd, user, tag, stdin, terminal, timeoutMs, rlimits = {} } = options;
  const count = (name: string, value: number): bigint =>
    value === Number.POSITIVE_INFINITY
      ? 2n ** 64n - 1n
      : BigInt(wholeNumber(name, Math.ceil(value), Number.MAX_SAFE_INTEGER) ?? 0);
  return {
    ...{ cmd, args, env, cwd, user, tag, stdin },
    terminal: terminal === true ? {} : terminal || undefined,
    timeoutMs: count("timeoutMs", timeoutMs ?? 0),
    rlimits: Object.entries(rlimits).map(([resource, limit]) => {
      const { soft, hard } = typeof limit === "number" ? { soft: limit, hard: limit } : limit;
      return { resource, soft: count(resource, soft), hard: count(resource, hard) };
    }),
  };
}

export function sleepPolicyOf(options: Partial<SleepPolicy>): Partial<SleepPolicy> {
  const times = (["sleepAfterSec", "warmAfterSec", "minRunningSec", "minWarmSec"] as const).map((name) => [
    name,
    wholeNumber(name, options[name]),
  ]);
  return { ...Object.fromEntries(times), pinned: options.pinned };
}

/** Undefined if the options say nothing of it. */
export function lifetimeOf(options: Partial<Lifetime>): MessageInitShape<typeof sandboxes.LifetimeSchema> | undefined {
  const { lifetimeSec, onExpiry, autoResume } = options;
  if ((lifetimeSec ?? onExpiry ?? autoResume) === undefined) return undefined;
  return { seconds: wholeNumber("lifetimeSec", lifetimeSec), onExpiry, autoResume };
}

export function networkOf(network: Network | undefined): string | undefined {
  return typeof network === "object" ? `allow=${network.allow.join(",")}` : network;
}

export function secretsOf(
  secrets: Record<string, Secret | null> = {},
): Record<string, MessageInitShape<typeof sandboxes.SecretSchema>> {
  return Object.fromEntries(
    Object.entries(secrets).flatMap(([name, secret]) => {
      if (secret === null) return [];
      if (secret === undefined)
        throw new HostlerError("invalid_request", `the secret "${name}" is undefined; give it a value`);
      return [
        [
          name,
          {
            source:
              typeof secret === "string"
                ? { case: "value", value: secret }
                : { case: "file", value: resolve(secret.file) },
          },
        ],
      ];
    }),
  );
}

export function exitOf(exit: processes.Exit | undefined): Exit {
  const { code = -1, signal = 0, cause = "" } = exit ?? {};
  return {
    exitCode: signal ? 128 + signal : code,
    ...(signal > 0 && { signal: signalName(signal) }),
    ...(cause && { cause: cause as ExitCause }),
  };
}

export function bytesOf(data: string | Uint8Array): Uint8Array {
  return typeof data === "string" ? Buffer.from(data) : data;
}

/** `head`, then `content` in chunks. A source that fails fails the call. */
export async function* messagesOf<Head extends object>(
  head: Head,
  content: Content,
): AsyncGenerator<Head | { data: Uint8Array }> {
  yield head;
  try {
    for await (const part of typeof content === "string" || content instanceof Uint8Array ? [content] : content) {
      noteBuffered(part.length);
      for (const data of slices(bytesOf(part), CHUNK_BYTES)) yield { data };
    }
  } catch (cause) {
    throw localFailure(cause);
  }
}

/** For an error on the caller's side, such as a local file that cannot be read. */
export function localFailure(cause: unknown): HostlerError {
  const error = HostlerError.from(cause);
  if (cause instanceof HostlerError || error.code !== "internal_error") return error;
  return new HostlerError(error.message.startsWith("ENOENT") ? "not_found" : "invalid_request", error.message, {
    cause,
  });
}

export function sampleOf({ atMs, cpuPercent, memoryBytes, diskBytes }: sandboxes.Sample): Sample {
  return {
    at: dateOf(atMs),
    ...(cpuPercent !== undefined && { cpuPercent }),
    ...(memoryBytes !== undefined && { memoryBytes: Number(memoryBytes) }),
    ...(diskBytes !== undefined && { diskBytes: Number(diskBytes) }),
  };
}

export function sandboxInfoOf(sandbox: sandboxes.Sandbox): SandboxInfo {
  const {
    $typeName,
    $unknown,
    status,
    limits,
    mounts,
    ports,
    sleep,
    createdAtMs,
    lastActiveAtMs,
    usage,
    lifetime,
    expiresAtMs,
    ...plain
  } = sandbox;
  const { cpus = 0, memoryMb = 0, diskMb = 0, processes = 0 } = limits ?? {};
  const { sleepAfterSec = 0, warmAfterSec = 0, minRunningSec = 0, minWarmSec = 0, pinned = false } = sleep ?? {};
  return {
    ...plain,
    sleep: { sleepAfterSec, warmAfterSec, minRunningSec, minWarmSec, pinned },
    ports: ports.map(({ address, hostPort, guestPort, protocol }) => ({
      address,
      hostPort,
      guestPort,
      protocol: protocol as "tcp" | "udp",
    })),
    status: status as SandboxInfo["status"],
    limits: { cpus, memoryMb, diskMb, processes },
    mounts: mounts.map(({ source, target, readOnly }) => ({ source, target, readOnly })),
    createdAt: dateOf(createdAtMs),
    lastActiveAt: dateOf(lastActiveAtMs),
    lifetimeSec: lifetime?.seconds ?? 0,
    onExpiry: (lifetime?.onExpiry ?? "destroy") as Lifetime["onExpiry"],
    autoResume: lifetime?.autoResume ?? false,
    ...(expiresAtMs > 0 && { expiresAt: dateOf(expiresAtMs) }),
    ...(usage && { usage: sampleOf(usage) }),
  };
}

export function templateInfoOf({
  name,
  driver,
  image,
  memory,
  sandbox,
  sizeBytes,
  createdAtMs,
}: sandboxes.Template): TemplateInfo {
  return { name, driver, image, memory, sandbox, sizeBytes: Number(sizeBytes), createdAt: dateOf(createdAtMs) };
}

/** An agent skips the fields that it does not know. */
export function agentTooOld(): HostlerError {
  return new HostlerError(
    "unsupported",
    'the running agent is too old for these options; run "hostler shutdown", and try again',
  );
}

export function cutShort(what: string): HostlerError {
  return new HostlerError("agent_unreachable", `the agent's reply ended before ${what}; try again`);
}

export function optionalDate(ms: bigint | undefined): Date | undefined {
  return ms === undefined ? undefined : dateOf(ms);
}
