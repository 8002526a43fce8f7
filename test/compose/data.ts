// The cases about volumes and restore tests. They share the engine of engine.test.ts.
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "vitest";
import type { Run } from "../../src/core/instances/runner.js";
import type { ComposeRunner } from "../../src/drivers/compose/runner.js";
import { isServing, localPort } from "../../src/linux/socket-tables.js";
import { runTool } from "../../src/linux/tool.js";
import { until } from "../../src/wire/deadline.js";
import type { ComposeEngine } from "../support/compose.js";
import { hasEnded, never } from "./helpers.js";

const IDLE = "exec sleep 600";

export function dataCases(current: () => ComposeEngine, runner: () => ComposeRunner) {
  const folder = (...names: string[]) => {
    const path = join(current().folder, ...names);
    mkdirSync(path, { recursive: true });
    return path;
  };
  const sealing = (live: string, id: string, own = {}) => {
    cpSync(live, folder(id, "copy"), { recursive: true, verbatimSymlinks: true });
    return { copies: [{ live, copy: folder(id, "copy") }], own, scratch: folder(id, "scratch") };
  };
  const remains = async (id: string) => {
    const filter = `--filter=name=${id.replace(".", "-")}`;
    return (await current().docker("ps", "-aq", filter)) + (await current().docker("network", "ls", "-q", filter));
  };

  test("makes volumes from a copy, finds them again, and tests a restore beside the live stack", async ({ expect }) => {
    const engine = current();
    const [bulk, id] = [folder("bulk"), "test.0123abcd4567"];
    const volumes = ["./:/data", "db:/db", "bulk:/bulk", "./out:/out", "/anonymous"];
    const written = engine.project(
      "twin",
      {
        db: {
          script: "exec httpd -f -p 81 -h /db",
          ...{ network_mode: undefined, container_name: "twin-db", volumes: ["db:/db", "fixed:/fixed"] },
        },
        web: {
          script: `echo "$WORD" > word; touch /bulk/$(hostname) /out/$(hostname); exec httpd -f -p 80`,
          ...{ network_mode: undefined, ports: ["18080:80"], volumes, environment: ["WORD"] },
          healthcheck: { test: "wget -q -O got http://twin-db:81/row", interval: "200ms", retries: 300 },
        },
      },
      {
        volumes: { db: {}, fixed: { name: "fixed" }, bulk: { driver_opts: { type: "none", o: "bind", device: bulk } } },
      },
    );
    const launch = { ...written, command: ["docker-compose"], project: "" };
    const { workdir } = launch;
    symlinkSync(bulk, join(workdir, "out"));
    writeFileSync(join(workdir, ".env"), "WORD='pa$s 😀'\n");
    const sealed = sealing(workdir, id, { db: folder(id, "db") });
    const copy = folder(id, "copy");

    rmSync(workdir, { recursive: true });
    const { folders } = await runner().ownFolders(launch, never(), sealed);
    const volume = (name: string) => join(engine.folder, "data/volumes", name, "_data");
    expect(folders).toEqual({ db: volume("twin_db"), fixed: volume("fixed") });
    cpSync(copy, workdir, { recursive: true, verbatimSymlinks: true });
    writeFileSync(join(volume("twin_db"), "row"), "live");
    writeFileSync(join(folder(id, "db"), "row"), "restored");

    const live = await runner().start("twin", launch, never());
    const elsewhere = { ...launch, workdir: copy, file: join(copy, "stack.yml") };
    const [run, found, hook] = await Promise.all([
      runner().start(id, { ...launch, sealed }, never()),
      runner().ownFolders(launch, never()),
      live.exec?.(["sh", "-c", "echo $COMPOSE_PROJECT_NAME; docker-compose exec -T db cat /db/row; exit 3"], never()),
      expect(runner().ownFolders(elsewhere, never(), { copies: [] })).rejects.toThrow(/fixed belongs to .* twin/),
      expect(runner().ownFolders({ ...elsewhere, project: "twin" }, never(), { copies: [] })).rejects.toThrow(workdir),
    ]);
    expect(hook).toEqual({ code: 3, output: "twin\nlive" });
    expect(found).toEqual({
      folders,
      absent: [],
      omitted: [
        `bind volume bulk at ${bulk}`,
        `bind mount at ${bulk}`,
        expect.stringMatching(/^anonymous volume \/anonymous of service web at \/.*_data$/),
      ],
    });

    const read = (name: string) => readFileSync(join(copy, name), "utf8");
    expect([read("got"), read("word"), readdirSync(bulk).length]).toEqual(["restored", "pa$s 😀\n", 1]);
    const ports = async () =>
      (await run.sockets?.("tcp", never()))?.filter((row) => isServing(row, "tcp")).map(localPort);
    await expect.poll(ports).toEqual(expect.arrayContaining([80, 81, 18080]));
    const check = "busybox wget -qO- http://127.0.0.1/got; docker-compose exec -T db cat /db/row; pwd";
    expect(await run.exec?.(["sh", "-c", check], never())).toEqual({ code: 0, output: `restoredrestored${copy}\n` });
    const format = "--format={{.Internal}} br-{{slice .Id 0 12}}";
    const network = await engine.docker("network", "inspect", format, "hostler-test-0123abcd4567_default");
    const [internal, bridge = ""] = network.trim().split(" ");
    const host = `--net=/proc/${readFileSync(join(engine.folder, "pid"), "utf8")}/ns/net`;
    const addresses = await runTool(["nsenter", host, "ip", "-4", "address", "show", bridge], { purpose: "look" });
    expect([internal, addresses]).toEqual(["true", ""]);

    const anonymous = "--format={{range .Mounts}}{{.Name}}{{end}}";
    const web = (await engine.docker("ps", "-q", "--filter=name=hostler-test-0123abcd4567.web.1")).trim();
    const name = (await engine.docker("inspect", anonymous, web)).trim();
    expect([name.length, existsSync(volume(name))]).toEqual([64, true]);
    run.release();
    await (await runner().adopt(id, { ...launch, sealed }, never()))?.finish();
    expect([await remains(id), existsSync(volume(name))]).toEqual(["", false]);
    expect(await runner().adopt(id, { ...launch, sealed }, never())).toBeUndefined();
    expect([await hasEnded(live), readFileSync(join(workdir, "got"), "utf8")]).toEqual([false, "live"]);
    await expect(runner().clearAway(launch, never())).rejects.toMatchObject({ code: "conflict" });
    await live.finish();
    await runner().clearAway(launch, never());
    expect([await remains("twin"), readFileSync(join(volume("twin_db"), "row"), "utf8")]).toEqual(["", "live"]);
  });

  test("leaves nothing of a restore test that is unhealthy, or whose start is cut short", async ({ expect }) => {
    const healthcheck = { test: "echo corrupt; exit 1", interval: "$EVERY", retries: 1 };
    const written = current().project("sick", { db: { script: IDLE, network_mode: "host", healthcheck } });
    const launch = (id: string, EVERY: string) => ({
      ...written,
      env: { ...written.env, EVERY },
      command: ["docker-compose", "-f", written.file],
      file: "",
      sealed: sealing(written.workdir, id),
    });
    const [sick, cut, controller] = [launch("test.sick", "100ms"), launch("test.cut", "1h"), new AbortController()];
    await Promise.all([
      expect(runner().start("test.sick", sick, never())).rejects.toThrow("service db is unhealthy: corrupt"),
      expect(runner().start("test.cut", cut, controller.signal)).rejects.toMatchObject({ code: "cancelled" }),
      until({ ms: 60_000, waitingFor: "the record" }, () => existsSync(join(folder("records"), "sealed/test.cut.json")))
        .then(() => expect.poll(() => remains("test.cut"), { interval: 300, timeout: 60_000 }).not.toBe(""))
        .then(() => controller.abort()),
    ]);
    rmSync(folder("test.cut"), { recursive: true });
    const run = (await runner().adopt("test.cut", cut, never())) as Run;
    expect(await run.ended).toEqual({ detail: "its start was cut short" });
    await run.finish();
    expect([await remains("test.sick"), await remains("test.cut")]).toEqual(["", ""]);
  });
}
