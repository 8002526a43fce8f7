// The rows that have Docker for their peer, as bars on a logarithmic scale.
import type { Row } from "./measure.js";

const [WIDTH, LEFT, RIGHT, TOP, STEP] = [760, 250, 30, 52, 28];
const TICKS = [0.5, 1, 2, 5, 10, 20, 50, 100];
const STYLE = [
  "text { font: 13px sans-serif; fill: #1c2527 } .small { font-size: 11px; fill: #5c6b6e }",
  "line { stroke: #dde3e4 } .target { stroke: #1c2527; stroke-width: 2 }",
];

export function charted(label: string, row: Row): Row {
  return { ...row, label };
}

function xOf(ratio: number): number {
  const [least = 0, most = 0] = [TICKS[0], TICKS.at(-1)];
  const share = Math.log(Math.min(most, Math.max(least, ratio)) / least) / Math.log(most / least);
  return Math.round(LEFT + share * (WIDTH - LEFT - RIGHT));
}

function barOf({ label, result, target }: Row, index: number): string {
  const [y, x, even, goal] = [
    TOP + index * STEP,
    xOf(Number.parseFloat(result)),
    xOf(1),
    xOf(Number.parseFloat(target)),
  ];
  return [
    `<text x="16" y="${y + 13}">${label}</text>`,
    `<text x="${LEFT - 12}" y="${y + 13}" text-anchor="end" font-weight="bold">${result}</text>`,
    `<rect x="${Math.min(x, even)}" y="${y}" width="${Math.max(1, Math.abs(x - even))}" height="18" fill="${x < even ? "#c2700a" : "#0f766e"}"/>`,
    target && `<line class="target" x1="${goal}" x2="${goal}" y1="${y - 2}" y2="${y + 20}"/>`,
  ].join("");
}

export function chart(all: readonly Row[]): string {
  const rows = all.filter(({ label }) => label);
  const bottom = TOP + rows.length * STEP;
  const scale = TICKS.map(
    (tick) =>
      `<line x1="${xOf(tick)}" x2="${xOf(tick)}" y1="${TOP - 8}" y2="${bottom}"/>` +
      `<text class="small" x="${xOf(tick)}" y="${bottom + 16}" text-anchor="middle">${tick}×</text>`,
  );
  const title = "How many times as fast as Docker. A black mark is the target.";
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${bottom + 30}" role="img"><title>${title}</title>`,
    `<style>${STYLE.join(" ")}</style><rect width="100%" height="100%" rx="8" fill="#fff"/>`,
    `<text x="16" y="26">${title}</text>`,
    ...scale,
    ...rows.map(barOf),
    "</svg>\n",
  ].join("\n");
}
