import { rmSync } from "node:fs";
import { expect, it } from "vitest";
import { KINDS } from "../../soak/tally.js";
import { capture } from "../support/agent.js";

async function soak(flags) {
  const argv = [process.execPath, "--import=tsx", "soak/main.ts", "--drivers", "process", ...flags.split(" ")];
  const { code, stdout, stderr } = await capture(argv);
  const logs = /The logs are in (\S+)\./.exec(stderr)?.[1];
  if (logs) rmSync(logs, { recursive: true });
  expect(stdout, stderr).not.toBe("");
  return { code, ...JSON.parse(stdout) };
}

it("finds no violation in a short run", { timeout: 600_000 }, async () => {
  const { code, violations, counts } = await soak("--kills 6 --lifetimes 30 --calm 0 --slow 0");
  expect(violations).toEqual([]);
  expect(code).toBe(0);
  expect(counts["agent kills"]).toBeGreaterThanOrEqual(6);
  expect(counts.lifetimes).toBeGreaterThanOrEqual(30);
  expect(counts["full disks"]).toBeGreaterThan(0);
});

it("catches a planted fault of every kind", { timeout: 600_000 }, async () => {
  const { code, violations } = await soak("--plant --calm 0");
  expect(new Set(violations.map(({ kind }) => kind))).toEqual(new Set(KINDS));
  expect(code).toBe(0);
});
