// Looking at sandboxes.

import { invalid } from "../../../wire/errors.js";
import { MiB } from "../../../wire/limits.js";
import { decodePart } from "../call.js";
import { cpuCountOf, infoOf, metadataOf, stateOf, templateOf } from "../views.js";
import { pageOf } from "./paging.js";
import type { Route } from "./route.js";

/** The ranges at which our samples become coarser, with their lengths in seconds. */
const RANGES = [
  ["10m", 600],
  ["2h", 7200],
] as const;

export const info: Route = async ({ api, call, subject }) => [
  200,
  infoOf(call, await api.sandboxes.get({ sandbox: subject })),
];

export const list: Route = async ({ api, call }) => {
  const { query } = call;
  const states = query
    .getAll("state")
    .flatMap((each) => each.split(","))
    .filter(Boolean);
  if (states.some((state) => state !== "running" && state !== "paused")) throw invalid("a state is running or paused");
  // The SDK encodes each key and value once more than the query needs.
  const metadata = [...new URLSearchParams(query.get("metadata") ?? "")].map(
    ([key, value]) => [decodePart(key), decodePart(value)] as const,
  );
  const [template, startedAfter] = [query.get("template"), Date.parse(query.get("startedAfter") ?? "1970-01-01")];
  if (Number.isNaN(startedAfter)) throw invalid("startedAfter must be a time in ISO 8601");

  const { sandboxes } = await api.sandboxes.list({}, { signal: call.signal });
  const matching = sandboxes.filter(
    (sandbox) =>
      sandbox.status !== "pending" &&
      sandbox.createdAtMs >= startedAfter &&
      (states.length === 0 || states.includes(stateOf(sandbox))) &&
      (!template || templateOf(sandbox) === template) &&
      metadata.every(([key, value]) => metadataOf(sandbox)[key] === value),
  );
  return [200, pageOf(call, matching, ({ id }) => id).map((sandbox) => infoOf(call, sandbox))];
};

export const metrics: Route = async ({ api, call, subject }) => {
  const [start, end] = [
    Number(call.query.get("start") ?? 0),
    Number(call.query.get("end") ?? Number.POSITIVE_INFINITY),
  ];
  if (!(start <= end)) throw invalid("start and end must be Unix seconds, with the start first");
  const sandbox = await api.sandboxes.get({ sandbox: subject });
  const age = Date.now() / 1000 - Math.max(start, Number(sandbox.createdAtMs) / 1000);
  const range = RANGES.find(([, seconds]) => age <= seconds)?.[0] ?? "24h";
  const { samples } = await api.sandboxes.getMetrics({ sandbox: subject, range });
  const { memoryMb = 0, diskMb = 0 } = sandbox.limits ?? {};
  const measured = (bytes: bigint | undefined): number | undefined => (bytes === undefined ? undefined : Number(bytes));
  const points = samples.map(({ atMs, cpuPercent, memoryBytes, diskBytes }) => ({
    timestamp: new Date(Number(atMs)).toISOString(),
    timestampUnix: Math.floor(Number(atMs) / 1000),
    cpuCount: cpuCountOf(sandbox),
    cpuUsedPct: cpuPercent,
    memUsed: measured(memoryBytes),
    memTotal: memoryMb * MiB,
    diskUsed: measured(diskBytes),
    diskTotal: diskMb * MiB,
  }));
  return [200, points.filter(({ timestampUnix }) => timestampUnix >= start && timestampUnix <= end)];
};
