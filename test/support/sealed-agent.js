// Stands in for an agent, so that a ProcessRunner can be run as another user, and be killed.
import { once } from "node:events";
import { createServer } from "node:net";
import { ProcessRunner } from "../../src/drivers/process/runner.js";
import { findCgroupBase } from "../../src/linux/cgroup-layout.js";
import { isServing, localPort } from "../../src/linux/socket-tables.js";
import { until } from "../../src/wire/deadline.js";

const [role, { home, runtime, launch, sockets, commands }] = [process.argv[2], JSON.parse(process.argv[3])];
const signal = AbortSignal.timeout(60_000);

function runner() {
  return new ProcessRunner({
    directory: `${home}/keepers`,
    assets: { path: () => `${home}/runtime` },
    runtimes: { current: async () => runtime },
    cgroupBase: findCgroupBase(),
  });
}

const roles = {
  /** The host's services, and the live server. */
  async twin() {
    process.umask(0);
    await Promise.all(sockets.map((where) => once(createServer().listen(where), "listening")));
    process.title = "live-twin";
    console.log("ready");
    await once(process.stdin.resume(), "end");
  },
  async start() {
    await runner().start("copy", launch, signal);
    process.kill(process.pid, "SIGKILL");
  },
  async adopt() {
    const run = await runner().adopt("copy", launch, signal, 0);
    const report = { console: "", outputs: [] };
    try {
      const serving = async () => (await run.sockets("tcp", signal)).filter((row) => isServing(row, "tcp"));
      await until({ ms: 30_000, waitingFor: "a port" }, async () => (await serving()).length > 0);
      report.ports = (await serving()).map(localPort);
      for (const command of commands)
        report.outputs.push((await run.exec(["sh", "-c", command], signal)).output.trim());
      await run.interrupt("SIGTERM", 0, signal);
      report.exit = await run.ended;
      for await (const { data } of run.output("", signal)) report.console += Buffer.from(data);
    } finally {
      run.release();
      await run.finish();
    }
    console.log(JSON.stringify(report));
  },
};

roles[role]().then(() => process.exit(0));
