import { existsSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { Capacity } from "../../src/core/capacity.js";
import { Metrics } from "../../src/core/metrics.js";
import { migrations } from "../../src/core/migrations.js";
import { Queues } from "../../src/core/queues.js";
import { NEVER_SLEEP } from "../../src/core/sleep-policy.js";
import { DEFAULT_LIMITS } from "../../src/core/spec.js";
import { Store } from "../../src/core/store.js";
import { isOpenToQemu } from "../../src/drivers/vm/qemu.js";
import { OutputLog } from "../../src/guest/exec/output-log.js";
import { parseHierarchies } from "../../src/linux/cgroup-layout.js";
import { UserNamespace } from "../../src/linux/user-namespace.js";
import { Assets } from "../../src/storage/assets.js";
import { deferred } from "../../src/wire/deadline.js";
import { HostlerError } from "../../src/wire/errors.js";
import { scratch } from "../support/agent.js";

fc.configureGlobal({ seed: 20_261_221 });

it("keeps exactly the end of a process's output", () => {
  const write = fc.tuple(
    fc.constantFrom("core.exec.stdout", "core.exec.stderr"),
    fc.uint8Array({ maxLength: 1500, size: "max" }),
  );
  fc.assert(
    fc.property(fc.array(write), fc.integer({ min: 1, max: 900 }), (writes, most) => {
      const log = new OutputLog(3000);
      for (const [type, data] of writes) log.append(type, Buffer.from(data));
      const label = ([type, data]) => [...data].map((byte) => `${type}${byte}`);
      const read = [];
      for (let chunk = log.read(log.start, most); chunk; chunk = log.read(log.start + read.length, most))
        read.push(...label([chunk.type, chunk.data]));
      expect(read.join()).toBe(writes.flatMap(label).slice(-3000).join());
    }),
  );
});

describe("queues", () => {
  it("run one subject's work in order and alone, whatever fails", async () => {
    const jobs = fc.array(fc.tuple(fc.constantFrom("a", "b"), fc.boolean()));
    await fc.assert(
      fc.asyncProperty(fc.scheduler(), jobs, async (scheduler, list) => {
        const [queues, trace] = [new Queues(), { a: [], b: [] }];
        const results = list.map(([subject, fails], index) =>
          queues.run(subject, async () => {
            trace[subject].push(index);
            await scheduler.schedule(Promise.resolve());
            trace[subject].push(index);
            if (fails) throw new Error("failed");
          }),
        );
        await scheduler.waitFor(Promise.allSettled([...results, queues.allDone()]));
        for (const subject of ["a", "b"])
          expect(trace[subject]).toEqual(list.flatMap(([own], index) => (own === subject ? [index, index] : [])));
        expect(queues.isBusy).toBe(false);
      }),
    );
  });

  it("let a destroy past work that ignores its signal", async () => {
    const [queues, stuck] = [new Queues(10), deferred()];
    queues.run("a", () => stuck.promise);
    const waiting = queues.run("a", async () => "ran");
    await Promise.resolve();
    expect(await queues.overtake("a", new HostlerError("cancelled", "overtaken"), async () => "destroyed")).toBe(
      "destroyed",
    );
    stuck.resolve();
    await expect(waiting).rejects.toThrow("overtaken");
  });
});

it("averages metrics into three tiers", () => {
  const metrics = new Metrics();
  const seconds = 25 * 3600 + 29;
  metrics.begin({ cpuSeconds: 0 }, 0);
  for (let t = 1; t <= seconds; t++) metrics.record({ cpuSeconds: t / 2, memoryBytes: 2 * t }, 2, t * 1000, t * 1000);
  const range = (name) => metrics.range(name, seconds * 1000);
  expect(["5m", "10m", "1h", "2h", "6h", "24h"].map((name) => range(name).length)).toEqual([
    301, 600, 120, 240, 72, 288,
  ]);
  expect(range("10m").at(-1)).toEqual({
    at: seconds * 1000,
    cpuPercent: 25,
    memoryBytes: 2 * seconds,
    diskBytes: Number.NaN,
  });
  expect(range("2h").at(-1)).toMatchObject({ at: 90_000_000, memoryBytes: 180_000 - 29 });
  expect(range("24h").at(-1)).toMatchObject({ at: 90_000_000, memoryBytes: 180_000 - 299, cpuPercent: 25 });
});

it.each([
  [{ cpus: 5 }, {}, /5 CPUs .* the host has 4/],
  [{ memoryMb: 1000 }, {}, /add up to 2024 MB.*memory_overcommit/],
  [{}, { freeMemoryMb: () => 100 }, /only 100 MB of memory/],
  [{}, { freeDiskMb: () => 10 }, /only 10 MB free/],
])("refuses %j for capacity", (wanted, host, message) => {
  const resources = { cpus: 4, memoryMb: 1000, freeMemoryMb: () => 900, freeDiskMb: () => 900, ...host };
  const capacity = new Capacity({ maxSandboxes: 9, memoryOvercommit: 2 }, resources);
  expect(() => capacity.admit({ ...DEFAULT_LIMITS, ...wanted }, 2, [DEFAULT_LIMITS, DEFAULT_LIMITS])).toThrow(message);
});

describe("the store", () => {
  it("migrates forward with its data, and refuses to go back", () => {
    const path = join(scratch(), "state.db");
    const first = new Store(path);
    first.table("tokens").put("k", { kept: true });
    first.close();
    expect(() => new Store(path, [...migrations, "DELETE FROM tokens; NOT SQL"])).toThrow(/cannot open/);
    const later = new Store(path, [
      ...migrations,
      "ALTER TABLE images ADD COLUMN extra TEXT; ALTER TABLE images DROP COLUMN extra",
    ]);
    expect([later.table("tokens").all(), statSync(path).mode & 0o777]).toEqual([[{ kept: true }], 0o600]);
    later.close();
    expect(() => new Store(path)).toThrow(/from a newer Hostler/);
  });

  it("gives a sandbox from before networks none, and no sleep", () => {
    const path = join(scratch(), "state.db");
    const first = new Store(path, migrations.slice(0, 1));
    first.table("workloads").put("a", { id: "a", status: "paused", spec: { name: "old", env: { A: "ü" } } });
    first.close();
    const store = new Store(path);
    const added = { network: "none", ports: [], tenant: "", pool: "default", secrets: {}, sleep: NEVER_SLEEP };
    expect(store.table("workloads").all()).toEqual([
      { id: "a", status: "paused", previews: [], spec: { name: "old", env: { A: "ü" }, ...added } },
    ]);
    store.close();
  });

  it("names a file that is no database", () => {
    const path = join(scratch(), "state.db");
    writeFileSync(path, "x".repeat(5000));
    expect(() => new Store(path)).toThrow(/cannot open .*state.db/);
  });
});

describe("assets", () => {
  const open = () => new Assets(scratch(), new UserNamespace());
  const nothing = async () => {};

  it("stay while something leads to them", async () => {
    const assets = open();
    for (const [id, links] of Object.entries({
      base: {},
      top: { needs: ["base"] },
      part: {},
      cache: { cacheOf: ["base"], needs: ["part"] },
      loose: {},
    })) {
      await assets.ensure(id, links, nothing);
    }
    await assets.holding(async () => expect([assets.has("loose"), await assets.collect(["top"])]).toEqual([true, []]));
    expect(await assets.collect(["top"])).toEqual(["loose"]);
    expect((await assets.collect([])).sort()).toEqual(["base", "cache", "part", "top"]);
  });

  it("let a caller give up on another's build", async () => {
    const [assets, build] = [open(), deferred()];
    const first = assets.ensure("slow", {}, () => build.promise);
    await expect(assets.ensure("slow", {}, nothing, AbortSignal.timeout(10))).rejects.toMatchObject({
      code: "timeout",
    });
    build.resolve();
    await first;
  });

  it("are built once, and by the next caller if the first fails", async () => {
    const [assets, builders] = [open(), []];
    const attempt = (name) =>
      assets.ensure("one", {}, async () =>
        builders.push(name) === 1 ? Promise.reject(new Error("cancelled")) : undefined,
      );
    await Promise.allSettled(["a", "b", "c"].map(attempt));
    expect([builders, existsSync(assets.path("one"))]).toEqual([["a", "b"], true]);
  });
});

it("finds its own cgroups, also where only a subtree is mounted", () => {
  const mounts = [
    "1 0 0:1 /docker/abc /sys/fs/cgroup/cpu,cpuacct rw shared:1 - cgroup cgroup rw,cpu,cpuacct",
    "2 0 0:2 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw",
  ];
  expect(
    parseHierarchies("3:cpu,cpuacct:/docker/abc/inner\n2:rdma:/\n0::/a:b.scope\n", mounts.join("\n")).map(
      ({ own }) => own,
    ),
  ).toEqual(["/sys/fs/cgroup/cpu,cpuacct/inner", "/sys/fs/cgroup/unified/a:b.scope"]);
});

it("takes KVM for usable only if the device is open to a QEMU that has no privilege", () => {
  const devices = [
    [0o600, 0],
    [0o660, 0],
    [0o600, 104],
    [0o660, 104],
    [0o666, 0],
  ];
  expect(devices.map(([mode, gid]) => isOpenToQemu({ mode, gid }))).toEqual([false, false, false, true, true]);
});
