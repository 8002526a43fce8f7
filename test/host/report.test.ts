import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, statSync } from "node:fs";
import { createServer } from "node:http";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { serveMonitor } from "../../src/doors/connect/monitoring.js";
import { parseSmart } from "../../src/helper/smart-output.js";
import { Tunnel } from "../../src/host/tunnel.js";
import { freePort } from "../support/remotes.js";
import { ownMachine } from "./machine.js";

const UNIT = "/etc/systemd/system/hostler-cloudflared.service";
const ATA = {
  model_name: "Spinner",
  smart_status: { passed: false },
  ata_smart_attributes: { table: [{ id: 5, raw: { value: 12 } }] },
};
const NVME = { smart_status: { passed: true }, nvme_smart_health_information_log: { percentage_used: 7 } };
const ASLEEP = { smartctl: { messages: [{ string: "Device is in STANDBY mode, exit(2)" }] } };

const tokenFor = (secret) => btoa(JSON.stringify({ a: "account", t: "tunnel", s: secret }));

/** Stands in for cloudflared's metrics port. Without `connections`, it hangs up. */
async function readyRoute(connections) {
  const route = { connections };
  const server = createServer((request, response) => {
    if (route.connections === undefined || request.url !== "/ready") return request.socket.destroy();
    const status = route.connections > 0 ? 200 : 503;
    response.writeHead(status).end(JSON.stringify({ status, readyConnections: route.connections }));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return Object.assign(route, { port: server.address().port });
}

/** As Prometheus's own client reads them. */
function samplesOf(input) {
  const script = `import json, sys
from prometheus_client.parser import text_string_to_metric_families as parse
print(json.dumps([[s.name, s.labels, s.value] for family in parse(sys.stdin.read()) for s in family.samples]))`;
  return JSON.parse(execFileSync("/usr/bin/python3", ["-c", script], { input }));
}

test("the report and the metrics tell what can be measured, and no secret, though a tool hangs", async () => {
  const machine = await ownMachine();
  const [route, api, scraper] = [await readyRoute(4), await freePort(), await freePort()];
  const label = 'a "b" \\ c\nd';
  const sensors = { "0/name": "cpu", "0/temp1_input": 41_500, "0/temp1_label": label, "0/fan1_input": "" };
  for (const [name, text] of Object.entries({ ...sensors, "1/name": "drivetemp", "1/temp1_input": 1 }))
    machine.write(`/sys/class/hwmon/hwmon${name}`, `${text}\n`);
  for (const [disk, output] of Object.entries({ sda: ATA, sdb: ASLEEP, sdc: ATA, nvme0n1: NVME })) {
    machine.write(`/sys/block/${disk}/device/vendor`, "ATA     \n");
    machine.write(`/sys/block/${disk}/queue/rotational`, disk.startsWith("sd") ? "1" : "0");
    machine.write(`/run/dev/${disk}`, JSON.stringify(output));
  }
  machine.write("/sys/block/sdc/device/power/runtime_status", "suspended\n");
  machine.program("smartctl", 'test "$7" || exit 1; echo "$5 $6 $7" >> /run/asked; cat "/run$7"; exit 8');
  machine.program("crun", "exec tail -f --pid=$PPID /dev/null");
  machine.program("restic", "echo restic 0.14.0 compiled with go1.19.8");
  const agent = machine.agent(`storage = [{ id = "shelf", type = "local-dir", path = "/run/dev", role = "backup" }]
    instance = [{ id = "web", memory = "256m", root = "/run/upper", executable = "true", args = ["hush"], backup = { storage = "shelf" } }]
    tunnel = { token = "${tokenFor("hush")}", metrics_port = ${route.port} }
    agent = { listen = "127.0.0.1:${api}", metrics_listen = "127.0.0.1:${scraper}" }
    sandbox = { pool = 0, oci_runtime = "runc" }`);
  await agent.start();

  await expect.poll(async () => (await agent.hostler.report()).smart?.length).toBe(4);
  const report = await agent.hostler.report();
  expect(report).toMatchObject({
    format: 1,
    sensors: [{ id: "hwmon0/temp1", chip: "cpu", label, unit: "celsius", value: 41.5 }],
    smart: [
      { device: "nvme0n1", passed: true, wearPercent: 7 },
      { device: "sda", passed: false, reallocatedSectors: 12 },
      { device: "sdb", asleep: true },
      { device: "sdc", asleep: true },
    ],
    instances: [{ id: "web", state: "stopped", driver: "process", limits: { memoryMb: 256 } }],
    storage: [{ id: "shelf", state: "attached" }],
    backups: [{ instance: "web", storage: "shelf", failures: 0 }],
    versions: { node: process.versions.node, restic: "0.14.0" },
    tunnel: { state: "connected", connections: 4, managed: false },
    breakGlass: { state: "off" },
  });
  expect(report.versions).not.toHaveProperty("crun");
  expect(machine.read("/run/asked").trim().split("\n").sort()).toEqual([
    "--nocheck=standby --device=nvme /dev/nvme0n1",
    "--nocheck=standby,2,2 --device=sat /dev/sda",
    "--nocheck=standby,2,2 --device=sat /dev/sdb",
  ]);
  expect(await machine.ask("smart", { device: "../block/sda" })).toMatch("invalid_request");

  const { token } = await agent.hostler.rpc.host.createToken({});
  const get = (port, path, headers) => fetch(`http://127.0.0.1:${port}${path}`, { headers });
  const [shown, ...replies] = await Promise.all([
    agent.cli(["report"]),
    get(scraper, "/metrics"),
    get(api, "/metrics", { authorization: `Bearer ${token}` }),
    ...["/healthz", "/health?x", "/metrics"].map((path) => get(api, path)),
    get(scraper, "/hostler.v1.ReportService/GetReport"),
  ]);
  expect(replies.map(({ status }) => status)).toEqual([200, 200, 200, 200, 401, 404]);
  expect(shown.stdout).toMatch(/smart sda +Spinner, FAILING, 12 sectors reallocated/);
  const metrics = await replies[0].text();
  expect(samplesOf(metrics)).toEqual(
    expect.arrayContaining([
      ["hostler_sensor_temperature_celsius", { sensor: "hwmon0/temp1", chip: "cpu", label }, 41.5],
      ["hostler_smart_passed", { device: "sda" }, 0],
      ["hostler_instance_up", { id: "web" }, 0],
      ["hostler_memory_size_bytes", {}, report.memory.totalBytes],
    ]),
  );
  expect(metrics).not.toMatch(/NaN|backup_last/);
  for (const secret of ["hush", tokenFor("hush")])
    expect(JSON.stringify(report) + metrics + agent.log).not.toContain(secret);
});

test("health is 503 while the agent drains", () => {
  const response = { writeHead: vi.fn(() => response), end: vi.fn() };
  serveMonitor(
    { core: { authority: { isDraining: true } } },
    () => false,
    { method: "GET", url: "/healthz" },
    response,
  );
  expect([response.writeHead.mock.calls[0][0], response.end.mock.calls]).toEqual([503, [["not ok\n"]]]);
});

test("under systemd, the tunnel is a service that follows its token, and outlives the agent", async () => {
  const machine = await ownMachine();
  const { port } = await readyRoute(1);
  machine.program("systemctl", 'echo "$1" >> /run/calls');
  machine.program("cloudflared", "echo cloudflared version 2025.1.0");
  machine.write("/run/systemd/system/.keep", "");
  machine.write("/run/token", `\ufeff${tokenFor("one")}\r\n`);
  const run = { action: "run", token: tokenFor("one"), metricsPort: port };
  const bad = [{ token: `${run.token}\nLD_PRELOAD=x` }, { metricsPort: `${port}\nUser=root` }];
  for (const refusal of await Promise.all(bad.map((more) => machine.ask("tunnel", { ...run, ...more }))))
    expect(refusal).toMatch("invalid_request");
  machine.sh("chmod 775 /usr/local/bin/cloudflared");
  expect(await machine.ask("tunnel", run)).toMatch("that only root can change");
  machine.sh("chmod 755 /usr/local/bin/cloudflared /usr/local/bin /usr/local");

  const agent = machine.agent(`sandbox = { pool = 0 }\n[tunnel]\ntoken_file = "/run/token"\nmetrics_port = ${port}`);
  const calls = () => machine.sh("cat /run/calls 2>/dev/null | xargs");
  await agent.start();
  await expect.poll(() => agent.log).toMatch("tunnel.restarted");
  expect(machine.read("/etc/hostler-tunnel.env")).toBe(`TUNNEL_TOKEN=${run.token}\n`);
  expect(statSync(machine.at("/etc/hostler-tunnel.env")).mode & 0o777).toBe(0o600);
  expect(machine.sh(`systemd-analyze verify --recursive-errors=no ${UNIT} 2>&1`)).toBe("");

  await agent.restart("SIGTERM");
  await expect.poll(calls).toBe("daemon-reload enable restart enable start");
  const reloads = async (event) => {
    const start = agent.log.length;
    await expect.poll(() => agent.hostler.instances.reload().then(() => agent.log.slice(start))).toMatch(event);
  };
  machine.write("/run/token", "mistyped");
  await reloads("/run/token: this is not a tunnel token");
  machine.write("/run/token", tokenFor("two"));
  await reloads("tunnel.restarted");
  expect(machine.read("/etc/hostler-tunnel.env")).toContain(tokenFor("two"));
  agent.configure("");
  await reloads("tunnel.removed");
  expect(calls()).toMatch(/enable start daemon-reload enable restart disable daemon-reload$/);
  expect([UNIT, "/etc/hostler-tunnel.env"].filter((path) => existsSync(machine.at(path)))).toEqual([]);
});

test("repairs of the tunnel back off, and leave a reconnection its time", async () => {
  const route = await readyRoute(undefined);
  vi.useFakeTimers({ toFake: ["Date", "performance"] });
  onTestFinished(() => void vi.useRealTimers());
  const [start, repairs, events] = [Date.now(), [], []];
  const options = {
    helper: { call: async (_, { restart }) => ({ changed: restart && !repairs.push((Date.now() - start) / 1000) }) },
    events: { publish: (type) => type !== "tunnel.restarted" && events.push(type) },
    installed: { get: () => true, put: () => {} },
  };
  const settings = { token: tokenFor("one"), metricsPort: route.port };
  const tunnel = new Tunnel({ ...options, hasSystemd: true }, settings);
  for (const [connections, seconds] of [
    [undefined, 300],
    [2, 300],
    [0, 330],
    [undefined, 60],
  ]) {
    route.connections = connections;
    for (let passed = 0; passed < seconds; passed += 30) await tunnel.tend().then(() => vi.advanceTimersByTime(30_000));
  }
  expect(repairs).toEqual([30, 90, 210, 900, 930]);
  expect(events).toEqual(["tunnel.down", "tunnel.connected", "tunnel.disconnected", "tunnel.down"]);
  const [check] = await new Tunnel({ ...options, hasSystemd: false }, settings).checks();
  expect(check.detail).toMatch("down; only watched, since this machine does not run systemd");
});

test("nothing that smartctl prints becomes a reading of the wrong type", () => {
  const keys = ["smartctl", "smart_status", "ata_smart_attributes", "temperature", "model_name", "power_on_time"];
  const inner = fc.dictionary(
    fc.constantFrom("messages", "passed", "table", "current", "hours"),
    fc.jsonValue({ maxDepth: 2 }),
  );
  const outputs = fc.dictionary(fc.constantFrom(...keys), fc.oneof(inner, fc.jsonValue({ maxDepth: 1 })));
  const isSound = fc.property(outputs, fc.nat(400), (output, cut) => {
    const text = JSON.stringify({ ...ATA, ...output });
    expect(parseSmart(text.slice(0, Math.min(cut, text.length - 1)))).toEqual({ asleep: false });
    const { model = "", passed = true, celsius = 1, powerOnHours = 1 } = parseSmart(text).reading ?? {};
    expect([model, passed, celsius, powerOnHours].map((value) => typeof value).join()).toBe(
      "string,boolean,number,number",
    );
  });
  fc.assert(isSound, { seed: 20_261_221, numRuns: 200 });
});
