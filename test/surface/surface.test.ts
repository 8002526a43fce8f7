import { beforeAll, expect, it } from "vitest";
import { compare, currentSurface, recordedSurface } from "../../scripts/surface/surface.js";

let difference;
beforeAll(async () => {
  difference = compare(recordedSurface(), await currentSurface());
});

it("still has all that has been released", () => {
  expect(difference.broken, "users depend on these; see docs/contributing.md#what-stays-compatible").toEqual([]);
});

it("has nothing that is not on record", () => {
  expect(difference.added, 'run "npm run surface", and commit the result').toEqual([]);
});
