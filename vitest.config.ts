import { defineConfig } from "vitest/config";
import { BaseSequencer } from "vitest/node";

const SLOW =
  /\/(vm|vm-lifecycle|nested|crashes|sleep|images|privileged|guests|systemd|e2b|sqlite|postgres|survival|matrix|rights|budget|inputs|debian-13)\.test\.ts$/;

/** A slow file that came last would run alone. vitest goes by size, and some of the slowest are the shortest. */
class SlowFirst extends BaseSequencer {
  async sort(files) {
    const isSlow = ({ moduleId }) => Number(SLOW.test(moduleId));
    return (await super.sort(files)).sort((a, b) => isSlow(b) - isSlow(a));
  }
}

export default defineConfig({
  // The tests use `await using`, which Node 20 does not have.
  oxc: { target: "node20" },
  test: {
    include: ["test/**/*.test.ts"],
    exclude: process.env.HOSTLER_TEST_LONG ? [] : ["test/drivers/nested.test.ts"],
    // Generous, since no test is there to measure time.
    testTimeout: 120_000,
    hookTimeout: 180_000,
    expect: { poll: { timeout: 30_000, interval: 25 } },
    // Many tests spend their time waiting for a timer.
    maxWorkers: 3,
    sequence: { sequencer: SlowFirst },
  },
});
