import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { bytes, NONE, percent } from "../format.js";

const MOST_KEPT = 600;
const SHORTEST_MS = 30_000;

/** What was not measured is absent. */
export interface Reading {
  at: number;
  cpu?: number | undefined;
  memory?: number | undefined;
  disk?: number | undefined;
}

type Measure = "cpu" | "memory" | "disk";
type Point = [at: number, value: number];

interface ChartsProps {
  readings: Reading[];
  /** The most that there can be, where that is known. */
  limits?: { memory?: number | undefined; disk?: number | undefined };
}

export function Charts({ readings, limits }: ChartsProps): VNode {
  return (
    <div class="charts">
      <Chart title="CPU" measure="cpu" readings={readings} />
      <Chart title="Memory" measure="memory" readings={readings} limit={limits?.memory} />
      <Chart title="Disk" measure="disk" readings={readings} limit={limits?.disk} />
    </div>
  );
}

/** For what has no history but the one that the page gathers. */
export function extended(readings: Reading[], reading: Reading): Reading[] {
  return readings.at(-1)?.at === reading.at ? readings : [...readings, reading].slice(-MOST_KEPT);
}

/** A line is broken where readings are missing, as during a pause. */
function runsOf(points: Point[]): Point[][] {
  const steps = points.slice(1).map(([at], index) => at - (points[index]?.[0] ?? at));
  const usual = steps.toSorted((a, b) => a - b)[steps.length >> 1] ?? 0;
  const runs: Point[][] = [];
  for (const [index, point] of points.entries()) {
    if (index === 0 || (steps[index - 1] ?? 0) > 5 * usual) runs.push([]);
    runs.at(-1)?.push(point);
  }
  return runs;
}

function scaleFor(measure: Measure, peak: number, limit = Number.POSITIVE_INFINITY): number {
  if (measure === "cpu") return [10, 20, 50].find((top) => peak <= 0.9 * top) ?? 100;
  return Math.max(peak, Math.min(limit, 2 ** Math.ceil(Math.log2(Math.max(1.15 * peak, 1024)))));
}

function clock(at: number): string {
  return new Date(at).toLocaleTimeString([], { hourCycle: "h23" });
}

interface ChartProps {
  title: string;
  measure: Measure;
  readings: Reading[];
  limit?: number | undefined;
}

function Chart({ title, measure, readings, limit }: ChartProps): VNode {
  const [pointer, setPointer] = useState<number | undefined>(undefined);
  const points = readings.map((each) => [each.at, each[measure]]).filter((p): p is Point => p.every(Number.isFinite));
  const format = measure === "cpu" ? percent : bytes;
  const end = points.at(-1)?.[0] ?? 0;
  const start = Math.min(points[0]?.[0] ?? 0, end - SHORTEST_MS);
  const peak = Math.max(0, ...points.map(([, value]) => value));
  const top = scaleFor(measure, peak, limit || undefined);
  const x = (at: number): number => (100 * (at - start)) / (end - start);
  const y = (value: number): number => 100 - (100 * value) / top;
  const pointed = pointer === undefined ? undefined : (points.find(([at]) => x(at) >= pointer) ?? points.at(-1));
  const [at, value] = pointed ?? points.at(-1) ?? [];
  const line = (run: Point[]): string => run.map(([a, v]) => `${x(a).toFixed(2)},${y(v).toFixed(2)}`).join(" ");

  return (
    <figure class={`card chart ${measure}`}>
      <figcaption>
        <span class="muted">{title}</span>
        <span>
          <strong>{value === undefined ? NONE : format(value)}</strong>
          <small>{pointed ? ` at ${clock(pointed[0])}` : limit ? ` of ${format(limit)}` : ""}</small>
        </span>
      </figcaption>
      {at === undefined || value === undefined ? (
        <p class="plot hint">{readings.length > 0 ? "Not measured here" : "No readings yet"}</p>
      ) : (
        <>
          <div
            class="plot"
            onPointerMove={({ clientX, currentTarget }) => {
              const { left, width } = currentTarget.getBoundingClientRect();
              setPointer((100 * (clientX - left)) / width);
            }}
            onPointerLeave={() => setPointer(undefined)}
          >
            <svg viewBox="0 0 100 100" preserveAspectRatio="none" role="img">
              <title>{`${title}: at most ${format(peak)} since ${clock(start)}`}</title>
              <path class="grid" d="M0 0H100M0 50H100M0 100H100" />
              {runsOf(points).map((run) => (
                <g key={run[0]?.[0]}>
                  <polygon points={`${x(run[0]?.[0] ?? 0)},100 ${line(run)} ${x(run.at(-1)?.[0] ?? 0)},100`} />
                  <polyline points={line(run)} />
                </g>
              ))}
            </svg>
            <small class="scale">{format(top)}</small>
            <span class="dot" style={{ left: `${x(at)}%`, top: `${y(value)}%` }} />
          </div>
          <div class="axis">
            <small>{clock(start)}</small>
            <small>{clock(end)}</small>
          </div>
        </>
      )}
    </figure>
  );
}

/** `share` is from 0 to 100. */
export function Meter({ share, text }: { share: number | undefined; text?: string }): VNode {
  if (share === undefined || !Number.isFinite(share)) return <span class="muted">{NONE}</span>;
  return (
    <span class={`meter ${share >= 90 ? "bad" : share >= 75 ? "warn" : "good"}`}>
      <span class="track">
        <span style={{ width: `${Math.min(100, Math.max(0, share))}%` }} />
      </span>
      {text ?? percent(share)}
    </span>
  );
}

export function Space({ free, total }: Record<"free" | "total", number | bigint | undefined>): VNode {
  return <Meter share={100 - (100 * Number(free)) / Number(total)} text={`${bytes(free)} free`} />;
}
