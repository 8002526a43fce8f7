// Making, changing and ending sandboxes.
import * as z from "zod/mini";
import { HostlerError, hasCode, invalid } from "../../../wire/errors.js";
import { flag, list, maybe, text, u32 } from "../../../wire/fields.js";
import type { Sandbox } from "../../../wire/gen/hostler/v1/sandbox_pb.js";
import { requireName } from "../../../wire/names.js";
import { notOffered } from "../failures.js";
import {
  CLOSED,
  egressFields,
  labelFor,
  networkOptions,
  policyFor,
  refuseWhatWeLack,
  SETTINGS_LABEL,
  settingsOf,
} from "../settings.js";
import { texts } from "../texts.js";
import { handleOf, stateOf } from "../views.js";
import { bodyOf, type Route, requireEntry } from "./route.js";

const DEFAULT_SECONDS = 300;

/** To E2B zero means at once, and to us never. */
const timeout = z.pipe(
  u32,
  z.transform((seconds) => Math.max(1, seconds)),
);

const creation = z.strictObject({
  templateID: maybe(text),
  timeout: maybe(timeout),
  metadata: maybe(texts),
  envVars: maybe(texts),
  autoPause: maybe(flag),
  autoPauseMemory: maybe(flag),
  autoResume: maybe(z.strictObject({ enabled: flag })),
  /** Every sandbox is, as in E2B's own later releases. */
  secure: maybe(flag),
  allow_internet_access: maybe(flag),
  network: maybe(networkOptions),
  volumeMounts: maybe(list(z.strictObject({ name: text, path: text }))),
  mcp: z.optional(z.unknown()),
  iam: z.optional(z.unknown()),
});
const connection = z.strictObject({ timeout: maybe(timeout), memory: maybe(flag) });
const pausing = z.strictObject({ memory: maybe(flag) });
const newTimeout = z.strictObject({ timeout });
const forking = z.strictObject({ timeout: maybe(timeout), count: maybe(u32) });
const newNetwork = z.strictObject({ ...egressFields, allow_internet_access: maybe(flag) });

export const create: Route = async (asked) => {
  requireEntry(asked);
  const { api, call } = asked;
  const wanted = await bodyOf(asked, creation);
  const { allowOut, denyOut, allowPublicTraffic } = wanted.network ?? {};
  if (wanted.mcp) throw notOffered("E2B's MCP gateway", 'start the servers with commands.run, or see "hostler mcp"');
  if (wanted.iam) throw notOffered("workload identity", 'give the sandbox its credentials with "hostler set --secret"');
  refuseWhatWeLack(wanted.network ?? {});
  if (Object.hasOwn(wanted.metadata ?? {}, SETTINGS_LABEL))
    throw invalid(`the metadata key "${SETTINGS_LABEL}" is Hostler's own; use another`);
  const onExpiry = wanted.autoPause ? (wanted.autoPauseMemory === false ? "stop" : "pause") : "destroy";
  if (wanted.autoResume?.enabled && onExpiry === "stop") throw invalid("autoResume needs a pause that keeps memory");

  const settings = { allowOut, denyOut, allowPublicTraffic, allowInternetAccess: wanted.allow_internet_access };
  const policy = policyFor(settings);
  const template = wanted.templateID || "base";
  const request = {
    template,
    env: wanted.envVars ?? {},
    labels: { ...wanted.metadata, ...labelFor(settings) },
    lifetime: { seconds: wanted.timeout ?? DEFAULT_SECONDS, onExpiry, autoResume: wanted.autoResume?.enabled },
    mounts: (wanted.volumeMounts ?? []).map(({ name, path }) => ({
      source: requireName("volume name", name),
      target: path,
    })),
  };
  const make = (network: string): Promise<Sandbox> =>
    api.sandboxes.create({ ...request, network }, { signal: call.signal });
  // The default is public too, but still starts on a host that can give no network. So does `none`.
  const sandbox = await make(policy === "public" ? "" : policy).catch((error: unknown) => {
    if (policy === CLOSED && hasCode(error, "unsupported", "missing_dependency")) return make("none");
    if (!hasCode(error, "template_not_found")) throw error;
    const advice = 'get one with "hostler image pull", "hostler image build" or "hostler snapshot"';
    throw new HostlerError(
      "template_not_found",
      `there is no template or image "${template.slice(0, 200)}"; ${advice}`,
    );
  });
  return [201, handleOf(call, sandbox)];
};

/** It never brings the end nearer, and leaves what happens then as it is. */
export const connect: Route = async (asked) => {
  requireEntry(asked);
  const { api, call, subject: sandbox } = asked;
  const wanted = await bodyOf(asked, connection);
  const before = await api.sandboxes.get({ sandbox });
  const wasPaused = stateOf(before) === "paused";
  if (wasPaused && wanted.memory === false) await api.sandboxes.pause({ sandbox, diskOnly: true });
  const seconds = wanted.timeout ?? Math.max(DEFAULT_SECONDS, wasPaused ? (before.lifetime?.seconds ?? 0) : 0);
  const resumed = await api.sandboxes.resume({ sandbox, lifetime: { seconds, extendOnly: true } });
  return [wasPaused ? 201 : 200, handleOf(call, resumed)];
};

export const pause: Route = async (asked) => {
  const { api, subject: sandbox } = asked;
  const { memory } = await bodyOf(asked, pausing);
  if (stateOf(await api.sandboxes.get({ sandbox })) === "paused")
    throw new HostlerError("sandbox_not_running", `the sandbox "${sandbox}" is paused already`);
  await api.sandboxes.pause({ sandbox, diskOnly: memory === false });
  return [204];
};

export const kill: Route = async ({ api, subject: sandbox }) => {
  if ((await api.sandboxes.destroy({ sandbox, quick: true })).existed) return [204];
  throw new HostlerError("sandbox_not_found", `there is no sandbox "${sandbox}"`);
};

export const setTimeLeft: Route = async (asked) => {
  const { timeout: seconds } = await bodyOf(asked, newTimeout);
  await asked.api.sandboxes.update({ sandbox: asked.subject, lifetime: { seconds } });
  return [204];
};

/** What the request leaves out is cleared. */
export const setNetwork: Route = async (asked) => {
  const { api, subject: sandbox } = asked;
  const { allow_internet_access: allowInternetAccess, ...egress } = await bodyOf(asked, newNetwork);
  refuseWhatWeLack(egress);
  const before = await api.sandboxes.get({ sandbox });
  const allowPublicTraffic = (settingsOf(before) ?? { allowPublicTraffic: false }).allowPublicTraffic;
  const settings = { allowOut: egress.allowOut, denyOut: egress.denyOut, allowInternetAccess, allowPublicTraffic };
  const policy = policyFor(settings);
  const network = policy === CLOSED && before.network === "none" ? "" : policy;
  await api.sandboxes.update({ sandbox, network, labels: labelFor(settings) });
  return [204];
};

export const fork: Route = async (asked) => {
  requireEntry(asked);
  const { api, call, subject: sandbox } = asked;
  const { timeout: seconds, count } = await bodyOf(asked, forking);
  if (count === 0) throw invalid("count must be at least 1");
  const request = { sandbox, count: count ?? 1, lifetime: { seconds: seconds ?? DEFAULT_SECONDS } };
  const { sandboxes } = await api.sandboxes.fork(request, { signal: call.signal });
  return [201, sandboxes.map((copy) => ({ sandbox: handleOf(call, copy) }))];
};
