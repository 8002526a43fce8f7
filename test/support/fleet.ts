// A hub, and real agents in network namespaces of their own, each with a cable to the hub's.

import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { Hostler } from "hostler";
import { stringify } from "smol-toml";
import { afterAll, beforeAll, expect } from "vitest";
import { hubProcess, Server, startPostgres } from "../../scripts/servers.js";
import { freePort } from "../../src/hub/front/listener.js";
import { UserNamespace } from "../../src/linux/user-namespace.js";
import { until } from "../../src/wire/deadline.js";
import { CLI, capture, TestAgent } from "./agent.js";
import { OPERATOR, Site } from "./site.js";
import { TestHost } from "./world.js";

/** Test files run side by side, so each takes the first block of RFC 2544's range that no other has. */
function plug(host) {
  for (let block = 0; ; block++) {
    const [name, near, far] = [`fleet${block}`, `198.18.${block}.1`, `198.18.${block}.2`];
    try {
      execFileSync(
        "ip",
        ["link", "add", name, "type", "veth", "peer", "eth", "netns", `/proc/${process.pid}/fd/${host.namespace}`],
        { stdio: "pipe" },
      );
    } catch (error) {
      if (/exists/.test(error.stderr)) continue;
      throw error;
    }
    execFileSync("sh", [
      "-ec",
      `ip addr add ${near}/30 dev ${name}; ip link set ${name} addrgenmode none; ip link set ${name} up`,
    ]);
    host.sh(`ip link set lo up; ip addr add ${far}/30 dev eth; ip link set eth up`);
    return { name, near, far };
  }
}

/** An agent that has folders to back up to, and the operator's key. */
class FleetHost extends Site {
  constructor(fleet, name, network, settings) {
    const config = stringify({
      sandbox: { pool: 0, ...settings.sandbox },
      agent: { operator_key: OPERATOR.publicKey, ...settings.agent },
    });
    super({ agent: new TestAgent({ config, world: network }) });
    Object.assign(this, { fleet, name, network, cable: plug(network) });
  }

  get hubUrl() {
    return `https://${this.cable.near}:${this.fleet.ports[0]}`;
  }

  join(token, flags = [], env = {}, input = undefined) {
    const argv = [
      ...this.network.enter,
      process.execPath,
      CLI,
      "join",
      this.hubUrl,
      token,
      "--name",
      this.name,
      ...flags,
    ];
    return capture(argv, { env: { ...this.agent.env, ...env }, input });
  }

  /** Packets vanish, and nobody is told. */
  cut() {
    this.network.sh(
      "nft 'add table inet cut; add chain inet cut in { type filter hook input priority 0; }; add rule inet cut in iif eth drop; add chain inet cut out { type filter hook output priority 0; }; add rule inet cut out oif eth drop'",
    );
  }

  mend() {
    this.network.sh("nft delete table inet cut");
  }

  async dispose() {
    await this.agent.dispose();
    execFileSync("ip", ["link", "delete", this.cable.name]);
    this.network.close();
  }
}

export class Fleet {
  home = mkdtempSync(join(tmpdir(), "hostler-hub-"));
  hosts = [];
  /** What the webhook has been sent. */
  alerts = [];
  webhookStatus = 200;
  #clients = [];

  /** With `postgres`, two hubs share it and a nats-server that is not their own. */
  constructor({ postgres = false, flags = [] } = {}) {
    Object.assign(this, { usesPostgres: postgres, flags });
  }

  async start() {
    this.webhook = createServer(async (request, response) => {
      const alert = await json(request);
      if (this.webhookStatus === 200) this.alerts.push(alert);
      response.writeHead(this.webhookStatus).end();
    }).listen(0, "127.0.0.1");
    await once(this.webhook, "listening");
    const flags = ["--webhook", `http://127.0.0.1:${this.webhook.address().port}/hook`, ...this.flags];
    // Below the kernel's range for outgoing connections, which could take a port while its server is down.
    const base = 10_000 + 4 * (process.pid % 5000) + (this.usesPostgres ? 2 : 0);
    this.natsPort = await freePort("0.0.0.0", [base + 1]);
    this.ports = [await freePort("0.0.0.0", [base])];
    if (this.usesPostgres) {
      this.postgres = await startPostgres();
      this.ports.push(await freePort("0.0.0.0", [base - 2]));
      const [users, pid, conf] = ["users.conf", "nats.pid", "nats.conf"].map((name) => join(this.home, name));
      writeFileSync(conf, `port: ${this.natsPort}\npid_file: "${pid}"\ninclude "users.conf"\n`);
      this.broker = new Server(["/usr/sbin/nats-server", "-c", conf], "Server is ready");
      flags.push(
        "--database",
        this.postgres.url,
        "--nats",
        `nats://127.0.0.1:${this.natsPort}`,
        "--nats-users",
        users,
        "--nats-pid",
        pid,
      );
    } else flags.push("--nats-listen", `:${this.natsPort}`);
    this.hubs = this.ports.map((port) => hubProcess(this.home, ["--listen", `:${port}`, ...flags]));
    const starting = Promise.all(this.hubs.map((hub) => hub.start()));
    if (this.broker) {
      await until({ ms: 60_000, waitingFor: "the users" }, () => existsSync(join(this.home, "users.conf")));
      await this.broker.start();
    }
    await starting;
    this.token = await this.newToken();
    this.hostler = this.client(this.token);
    await this.untilHealthy();
    return this;
  }

  url(hub = 0) {
    return `https://127.0.0.1:${this.ports[hub]}`;
  }

  async untilHealthy() {
    for (const port of this.ports)
      await until(
        { ms: 60_000, waitingFor: "the hub's health" },
        async () => (await fetch(`http://127.0.0.1:${port}/healthz`)).ok,
      );
  }

  /** On the hub's machine, or with `token` from elsewhere. */
  cli(args, { token, env, ...options } = {}) {
    const where = token ? { HOSTLER_URL: this.url(), HOSTLER_TOKEN: token } : {};
    return capture([process.execPath, CLI, ...args], {
      ...options,
      env: { ...process.env, HOSTLER_HOME: this.home, ...where, ...env },
    });
  }

  async newToken(...flags) {
    const { stdout, stderr } = await this.cli(["token", "create", ...flags]);
    expect(stderr).toBe("");
    return stdout.trim();
  }

  client(token, { hub = 0, ...options } = {}) {
    this.#clients.push(new Hostler({ url: this.url(hub), token, ...options }));
    return this.#clients.at(-1);
  }

  /** A machine that has not joined. */
  async machine(name, settings = {}) {
    const network = new TestHost();
    network.namespace = await new UserNamespace().createNetwork();
    const host = new FleetHost(this, name, network, settings);
    this.hosts.push(host);
    return host;
  }

  async add(name, settings = {}, ...tokenFlags) {
    const host = await (await this.machine(name, settings)).start();
    const { stdout, stderr } = await host.join(await this.newToken("--join", ...tokenFlags));
    expect(stderr).toBe("");
    return Object.assign(host, { id: stdout.trim(), remote: this.client(this.token, { host: name }) });
  }

  untilState({ id }, state) {
    return expect
      .poll(async () => (await this.hostler.fleet.host(id)).state, { timeout: 60_000, interval: 100 })
      .toBe(state);
  }

  async dispose() {
    try {
      await Promise.all(this.hosts.map((host) => host.dispose()));
      expect(
        this.hubs.flatMap(({ log }) => log.split("\n").filter((line) => line.includes('"level":"error"'))),
      ).toEqual([]);
    } finally {
      for (const client of this.#clients) client.close();
      await Promise.all([...this.hubs, this.broker].map((server) => server?.kill("SIGTERM")));
      await this.postgres?.[Symbol.asyncDispose]();
      this.webhook.close();
      rmSync(this.home, { recursive: true });
    }
  }
}

/** `hosts` are names, or names and settings. */
export function sharedFleet(hosts, options) {
  const fleet = new Fleet(options);
  beforeAll(async () => {
    await fleet.start();
    await Promise.all(hosts.map((each) => fleet.add(...[each].flat())));
    fleet.hosts.sort((a, b) => a.name.localeCompare(b.name));
  });
  afterAll(() => fleet.dispose());
  return fleet;
}
