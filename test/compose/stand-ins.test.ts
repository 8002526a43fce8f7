import { mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import type { Run } from "../../src/core/instances/runner.js";
import { ComposeRunner } from "../../src/drivers/compose/runner.js";
import { processStat } from "../../src/linux/processes.js";
import { hasEnded, log, never, readOutput } from "./helpers.js";

const ID = "ab".repeat(32);

/** The PATH holds only the stand-ins, so no real client is ever run. */
function standIn(script: string) {
  const workdir = mkdtempSync(join(tmpdir(), "compose-"));
  onTestFinished(() => rmSync(workdir, { recursive: true, force: true }));
  const put = (name: string, text: string) => {
    writeFileSync(join(workdir, "draft"), text, { mode: 0o755 });
    renameSync(join(workdir, "draft"), join(workdir, name));
  };
  put("wrapper", `#!/bin/sh\necho "$*" >> calls\n${script}\n`);
  const target = { command: ["./wrapper"], workdir, file: "/stack.yml", project: "p", service: "game" };
  const launch = { driver: "compose" as const, ...target, user: "", env: { PATH: workdir }, ports: [] };
  const calls = () => readFileSync(join(workdir, "calls"), "utf8").trim().split("\n");
  return { launch, put, calls, runner: new ComposeRunner({ directory: join(workdir, "records"), log, pollMs: 20 }) };
}

const docker = (State: string, ExitCode: number) => ({ ID, Name: "p-game-1", Service: "game", State, ExitCode });
const Labels = { "com.docker.compose.service": "game" };

test.each([
  ["one array", "", (state: string, code: number) => [docker(state, code)]],
  ["an object a line", "", docker],
  [
    "podman's array",
    '*" -a "*|*ps*game) echo "error: unrecognized arguments" >&2; exit 2;;',
    (State: string, ExitCode: number) => [{ Id: ID, Names: ["p_game_1"], State, ExitCode, Labels }],
  ],
])("polls a ps that prints %s", async (_, refusal, listing) => {
  const { launch, put, calls, runner } = standIn(
    `case "$*" in ${refusal} *" -q"*) echo ${ID};; *json*) . ./answer;; esac`,
  );
  const show = (state: string, code: number) => put("answer", `echo '${JSON.stringify(listing(state, code))}'`);
  show("restarting", 1);
  const run = await runner.start("a", launch, never());
  put("answer", "exit 1");
  const asked = calls().length;
  await expect.poll(() => calls().length).toBeGreaterThan(asked + 4);
  expect(await hasEnded(run)).toBe(false);
  show("exited", 9);
  expect(await run.ended).toEqual({ code: 9, detail: "service game exited with code 9" });
  await run.finish();
});

test("uses podman's client with the noisy ids of podman-compose 1.0", async () => {
  const { launch, put, runner } = standIn(
    `case "$*" in *"ps -q") echo "podman ps -a"; echo ${ID.slice(0, 12)}; echo "exit code: 0";; *ps*) exit 2;; esac`,
  );
  const show = (Status: string, ExitCode: number) => {
    const json = JSON.stringify([{ Id: ID, State: { Status, ExitCode }, Config: { Labels } }]);
    put("podman", `#!/bin/sh\n[ "$2" = inspect ] && echo '${json}'\n`);
  };
  show("running", 0);
  const run = await runner.start("a", launch, never());
  show("exited", 4);
  expect((await run.ended).code).toBe(4);
  await run.finish();
});

test("a silent wrapper runs from its start to its stop, also across agents", async () => {
  const { launch, calls, runner } = standIn("");
  expect(await runner.adopt("a", launch, never())).toBeUndefined();
  (await runner.start("a", launch, never())).release();
  const run = (await runner.adopt("a", { ...launch, project: "renamed" }, never())) as Run;
  expect([await hasEnded(run), await run.lingers()]).toEqual([false, true]);
  await run.interrupt("SIGTERM", 1500, never());
  expect([await run.ended, await run.lingers(), (await readOutput(run)).text]).toEqual([{ code: 0 }, false, ""]);
  await run.finish();
  expect(await runner.adopt("a", launch, never())).toBeUndefined();
  const actions = calls().filter((call) => !/ (ps|logs) /.test(call));
  expect(actions).toEqual(["-f /stack.yml -p p up -d game", "-f /stack.yml -p p stop -t 2 game"]);
});

test("a failed start says why and stops what came up", async () => {
  const { launch, calls, runner } = standIn('case "$*" in *" up "*) echo "no such image" >&2; exit 1;; esac');
  await expect(runner.start("a", launch, never())).rejects.toThrow("could not start a: no such image");
  expect(calls().at(-1)).toMatch(/stop game$/);
  for (const command of [[], ["absent"]]) {
    await expect(runner.start("a", { ...launch, command }, never())).rejects.toMatchObject({
      code: "missing_dependency",
    });
  }
});

test("a stop that hangs returns on abort", async () => {
  const { launch, calls, runner } = standIn('case "$*" in *" stop "*) exec /bin/sleep 600;; esac');
  const [run, controller] = [await runner.start("a", launch, never()), new AbortController()];
  const stopping = run.interrupt("SIGTERM", 1000, controller.signal);
  await expect.poll(() => calls().join()).toContain(" stop ");
  controller.abort();
  await stopping;
  await run.finish();
  expect(calls().join()).toContain("kill game");
});

test("release ends the output and its follower", async () => {
  const { launch, runner } = standIn(
    'case "$*" in *" logs "*) echo "game_1 | 2999-01-01T00:00:00Z $$"; exec /bin/sleep 600;; esac',
  );
  const run = await runner.start("a", launch, never());
  const { text } = await readOutput(run, "", () => {
    run.release();
    return false;
  });
  expect(text).toMatch(/^\d+\n$/);
  await expect.poll(() => processStat(Number(text))).toBeUndefined();
});

test("names volumes as compose 2 would in the live folder, and tells of those that it leaves out", async () => {
  const { launch, put, runner } = standIn(`
    [ "$1" = -p ] && name=$2 || name=\${PWD##*/}
    case "$*" in *config) . ./config;; *version*) echo 2.29.0;; esac`);
  const { workdir: copy } = launch;
  const volumes = (...keys: string[]) => keys.map((source) => ({ type: "volume", source, target: `/${source}` }));
  const config = JSON.stringify({
    name: "$name",
    services: {
      game: { depends_on: { db: {} }, volumes: volumes("world", "far") },
      db: { volumes: volumes("rows") },
      other: { volumes: volumes("unrelated") },
    },
    volumes: { world: { name: "$name.world", labels: { a: "b" } }, far: { driver: "rclone" }, rows: {}, unrelated: {} },
  });
  put("config", `echo "${config.replaceAll('"', '\\"')}" | /usr/bin/tr A-Z a-z`);
  put("docker", `#!/bin/sh\ncase $2 in create) echo "$*" > ${copy}/made;; inspect) . ${copy}/volume;; esac`);
  put("volume", `echo '[{"Mountpoint": "${copy}"}]'`);
  const workdir = join(copy, "..", "absent", "My App");
  const make = (DOCKER_HOST: string) =>
    runner.ownFolders({ ...launch, workdir, file: "", project: "", env: { PATH: copy, DOCKER_HOST } }, never(), {
      copies: [{ live: workdir, copy }],
    });
  expect(await make(`unix://${copy}/absent.sock`)).toEqual({
    folders: { world: copy },
    absent: [],
    omitted: ["volume rows of service db, which game needs", "volume far, of type rclone"],
  });
  const labels = ["project=myapp", "volume=world", "version=2.29.0"].map(
    (pair) => `--label=com.docker.compose.${pair}`,
  );
  expect(readFileSync(join(copy, "made"), "utf8")).toBe(
    `volume create --label=a=b ${labels.join(" ")} -- myapp.world\n`,
  );
  await expect(make("tcp://127.0.0.1:1")).rejects.toThrow("may be on another machine");
  put("volume", `echo '[{"Mountpoint": "${copy}/absent"}]'`);
  await expect(make(`unix://${copy}/absent.sock`)).rejects.toThrow("is not on this machine");
});

test("probe gives one check", async () => {
  const checks = await standIn("").runner.probe();
  expect(checks).toMatchObject([{ name: "compose", status: expect.stringMatching(/^(ok|limited)$/) }]);
});
