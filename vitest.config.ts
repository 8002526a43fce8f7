import { defineConfig } from "vitest/config";

export default defineConfig({
  // The tests use `await using`, which Node 20 does not have.
  oxc: { target: "node20" },
  test: {
    include: ["test/**/*.test.ts"],
    // Generous, since no test is there to measure time.
    testTimeout: 120_000,
    hookTimeout: 180_000,
    expect: { poll: { timeout: 30_000, interval: 25 } },
    // Many tests spend their time waiting for a timer.
    maxWorkers: 3,
  },
});
