import { existsSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import type { Run } from "../../src/core/instances/runner.js";
import { ComposeRunner } from "../../src/drivers/compose/runner.js";
import { allProcesses } from "../../src/linux/processes.js";
import { until } from "../../src/wire/deadline.js";
import { unless } from "../../src/wire/errors.js";
import { ComposeEngine, type Service } from "../support/compose.js";
import { dataCases } from "./data.js";
import { hasEnded, log, never, readOutput } from "./helpers.js";

const wait = (file: string) => `until [ -e ${file} ]; do sleep 0.1; done`;
const SERVE = `trap 'echo saved; exit 0' TERM; echo up; ${wait("never")}`;

describe.concurrent("compose on a real engine", () => {
  let engine: ComposeEngine;
  // By default it never polls, so only the engine's events can bring an end.
  const runner = (pollMs = 600_000) => new ComposeRunner({ directory: join(engine.folder, "records"), log, pollMs });
  // Looking for compose is slow, so only one test does.
  const project = (name: string, services: Record<string, Service>) => ({
    ...engine.project(name, services),
    command: ["docker-compose"],
  });
  const touch = ({ workdir }: { workdir: string }, name: string) => writeFileSync(join(workdir, name), "");
  const states = async (name: string) => {
    const format = '{{.Label "com.docker.compose.service"}} {{.State}}';
    const text = await engine.docker("ps", "-a", `--filter=name=p-${name}`, `--format=${format}`);
    return text.trim().split("\n").sort();
  };

  beforeAll(async () => {
    engine = await ComposeEngine.start();
  });
  afterAll(async () => {
    const clients = () =>
      allProcesses()
        .filter(({ parent }) => parent === process.pid)
        .map(({ pid }) => unless(["ENOENT", "ESRCH"], () => readFileSync(`/proc/${pid}/cmdline`, "utf8")) ?? "")
        .filter((line) => /\0(events|logs)\0/.test(line));
    await until({ ms: 5000, waitingFor: "followers to end" }, () => clients().length === 0).finally(() =>
      engine.stop(),
    );
  });

  dataCases(() => engine, runner);

  test("runs a single service, stops it gracefully, and keeps the next run's log apart", async () => {
    const launch = { ...project("one", { game: SERVE, other: SERVE }), service: "game" };
    const run = await runner().start("one", launch, never());
    const first = await readOutput(run, "", (text) => text.includes("up"));
    expect(await states("one")).toEqual(["game running"]);
    await run.interrupt("SIGTERM", 20_000, never());
    expect(await run.ended).toEqual({ code: 0 });
    expect(first.text + (await readOutput(run, first.cursor)).text).toBe("up\nsaved\n");
    expect(await run.lingers()).toBe(false);
    await run.finish();
    expect(await runner().adopt("one", launch, never())).toBeUndefined();

    const next = await runner().start("one", launch, never());
    await run.finish();
    expect(await next.lingers()).toBe(true);
    await next.finish();
    expect((await readOutput(next)).text).toBe("up\n");
    expect(await states("one")).toEqual(["game exited"]);
    await runner().clearAway(launch, never());
    expect(await states("one")).toEqual([""]);
  });

  test("reports a crash, but not a one-shot's end or a restart by the engine", async () => {
    const launch = engine.project("crash", {
      game: `${wait("crash")}; echo bye >&2; exit 7`,
      setup: "echo prepared",
      flaky: { script: `[ -e again ] || { ${wait("trip")}; touch again; exit 1; }; ${SERVE}`, restart: "always" },
    });
    const run = await runner().start("crash", launch, never());
    touch(launch, "trip");
    await readOutput(run, "", (text) => text.includes("flaky | up"));
    expect(await hasEnded(run)).toBe(false);
    touch(launch, "crash");
    expect(await run.ended).toEqual({ code: 7, detail: "service game exited with code 7" });
    const lines = (await readOutput(run)).text.trim().split("\n");
    expect(lines.sort()).toEqual(["flaky | up", "game | bye", "setup | prepared"]);
    expect(await run.lingers()).toBe(true);
    await run.finish();
    expect(await states("crash")).toEqual(["flaky exited", "game exited", "setup exited"]);
  });

  test("adopts a running and then a crashed stack, with each line once", async () => {
    const script = `seq 1 20000; ${wait("crash")}; head -c 1000000 /dev/zero | tr '\\0' x; echo; printf end; exit 3`;
    const launch = project("adopt", { game: script });
    const first = await runner().start("adopt", launch, never());
    const a = await readOutput(first, "", () => true);
    first.release();
    const second = (await runner().adopt("adopt", launch, never())) as Run;
    expect([second.startedAt, await hasEnded(second)]).toEqual([first.startedAt, false]);
    second.release();
    touch(launch, "crash");
    await until({ ms: 60_000, waitingFor: "the crash" }, async () => (await states("adopt"))[0] === "game exited");
    const third = (await runner().adopt("adopt", launch, never())) as Run;
    expect([third.startedAt, (await third.ended).code]).toEqual([first.startedAt, 3]);
    const b = await readOutput(third, a.cursor, (text) => text.length > 400_000);
    const c = await readOutput(third, b.cursor);
    const numbers = Array.from({ length: 20_000 }, (_, index) => `${index + 1}\n`).join("");
    expect(a.text + b.text + c.text === `${numbers}${"x".repeat(1_000_000)}\nend`).toBe(true);
    expect(c.largest).toBeLessThan(256 * 1024);
    await third.finish();
  });

  test("adopts without a record, outlasts an engine out of reach, and sees a removal", async () => {
    const launch = project("stray", { game: SERVE });
    const link = join(launch.workdir, "link.sock");
    const connect = () => symlinkSync(engine.env.DOCKER_HOST.slice("unix://".length), link);
    launch.env.DOCKER_HOST = `unix://${link}`;
    connect();
    const first = await runner().start("stray", launch, never());
    first.release();
    const found = (await runner().adopt("unrecorded", launch, never())) as Run;
    expect(found.startedAt).toBe(first.startedAt);
    expect((await readOutput(found, "", () => true)).text).toBe("up\n");
    found.release();

    rmSync(link);
    const run = (await runner(1000).adopt("unrecorded", launch, never())) as Run;
    await expect(run.finish()).rejects.toThrow(/engine runs and answers/);
    expect(await hasEnded(run)).toBe(false);
    await engine.docker("rm", "-f", (await engine.docker("ps", "-q", "--filter=name=p-stray")).trim());
    connect();
    expect(await run.ended).toEqual({ detail: "the container of service game was removed" });
    await run.finish();
    expect(existsSync(join(engine.folder, "records/unrecorded.json"))).toBe(false);
  });

  test("falls back on compose itself when the engine's client does not know the containers", async () => {
    const launch = project("table", { game: `echo up; ${wait("crash")}; echo bye; exit 5` });
    launch.command = ["env", `DOCKER_HOST=${engine.env.DOCKER_HOST}`, "docker-compose"];
    launch.env.DOCKER_HOST = launch.env.CONTAINER_HOST = `unix://${launch.workdir}/absent.sock`;
    const run = await runner(2000).start("table", launch, never());
    const first = await readOutput(run, "", () => true);
    touch(launch, "crash");
    expect(await run.ended).toEqual({ code: 5, detail: expect.stringContaining("game") });
    expect(first.text + (await readOutput(run, first.cursor)).text).toBe("up\nbye\n");
    await run.finish();
  });
});
