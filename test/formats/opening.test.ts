// Today's agent and hub start in homes that earlier ones left. The fixtures have no disks, so no machine can resume.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Hostler } from "hostler";
import Database from "libsql";
import { describe, expect, it, onTestFinished } from "vitest";
import { Server } from "../../scripts/servers.js";
import { openEscrow } from "../../src/backup/keys/hub-escrow.js";
import { readRecoveryCode } from "../../src/backup/keys/recovery-code.js";
import { migrations } from "../../src/core/migrations.js";
import { Store } from "../../src/core/store.js";
import { Tokens } from "../../src/core/tokens.js";
import { migrations as hubMigrations } from "../../src/hub/store/schema.js";
import { CLI, TestAgent } from "../support/agent.js";
import { FIXTURES, SITE, unpack } from "./fixture.js";

/** Stands in for a Docker that has no containers. */
const EMPTY_ENGINE = '#!/bin/sh\ncase "$*" in *inspect*) echo "no such container: $*" >&2; exit 1;; esac\n';

const names = readdirSync(FIXTURES);
const textOf = (name) => readFileSync(join(FIXTURES, name), "utf8");

/** In namespaces where the tree is at its old place, and its old ports are free. */
async function agentIn(fixture) {
  const agent = new TestAgent({ seeded: false, env: { HOSTLER_HOME: `${SITE}/home` } });
  unpack(fixture, agent.root);
  writeFileSync(join(agent.root, "docker"), EMPTY_ENGINE, { mode: 0o755 });
  const script = `mount --bind . ${SITE}; ip link set lo up
    for each in docker docker-compose; do mount --bind docker /usr/bin/$each; done; echo; read _`;
  const holder = spawn("unshare", ["--mount", "--net", "sh", "-ec", script], { cwd: agent.root });
  onTestFinished(() => void holder.stdin.end());
  await once(holder.stdout, "data");
  agent.command = ["nsenter", "-m", "-n", "-t", `${holder.pid}`, process.execPath, CLI];
  onTestFinished(() => agent.dispose());
  const read = (path) => readFileSync(join(agent.root, path), "utf8");
  return { agent, read, known: JSON.parse(read("known.json")) };
}

async function expectSandboxes(agent, { agentToken }) {
  const { hostler } = agent;
  expect((await hostler.list()).map(({ info }) => info)).toMatchObject([
    {
      name: "box",
      driver: "container",
      image: "tiny:latest",
      labels: { tier: "gold" },
      limits: { memoryMb: 96 },
      status: "error",
    },
    { name: "machine", driver: "vm", limits: { memoryMb: 256 } },
  ]);
  expect(await hostler.templates.list()).toMatchObject([
    { name: "ready", driver: "container", memory: false },
    { name: "booted", driver: "vm", memory: true },
  ]);
  expect((await hostler.images.list()).map(({ name }) => name)).toContain("tiny:latest");
  expect(await hostler.volumes.list()).toMatchObject([{ name: "data", sizeMb: 64 }]);
  const store = new Store(join(agent.home, "state.db"));
  expect(new Tokens(store).find(agentToken)).toBeDefined();
  store.close();
}

async function expectServers(agent, read) {
  const { hostler } = agent;
  expect((await hostler.storage.list()).map(({ id, state }) => `${id} ${state}`).sort()).toEqual([
    "bucket disconnected",
    "disk attached",
  ]);
  expect(await (await hostler.instances.get("world")).logs()).toContain("first");
  expect(await hostler.jobs.list()).toHaveLength(2);
  const { entries, problem } = await hostler.jobs.audit();
  expect([problem, entries.map(({ action }) => action)]).toEqual([
    "",
    expect.arrayContaining(["break-glass", "update", "join"]),
  ]);
  expect((await agent.cli(["update", "status"])).stdout).toMatch(/9\.9\.9/);
  expect((await agent.cli(["break-glass", "status"])).stdout).toMatch(/consent/);

  writeFileSync(join(agent.root, "world/level"), "spoilt\n");
  await hostler.backups.restore("world", { confirm: true });
  expect(read("world/level")).toBe("first\n");
}

async function expectFleet(agent, { hubToken, recoveryCode }) {
  const database = new Database(join(agent.home, "hub/hub.db"));
  const { escrow } = database.prepare("SELECT escrow FROM hosts").get([]);
  database.close();
  const { storage } = JSON.parse(openEscrow(escrow, readRecoveryCode(recoveryCode)).contents);
  expect(storage.find(({ id }) => id === "bucket").credentials.secretAccessKey).toBe("throwaway");

  const hub = new Server([...agent.command, "hub", "--listen", "127.0.0.1:7443"], "hub ready", { env: agent.env });
  onTestFinished(() => hub.kill("SIGTERM"));
  await hub.start();
  await using owner = new Hostler({ home: join(agent.home, "hub"), autoStart: false });
  expect(await owner.fleet.teams()).toContainEqual(
    expect.objectContaining({ name: "blue", quota: expect.objectContaining({ sandboxes: 3 }) }),
  );
  // Only if the old token, the pin in it, and the host's sealed password all still hold.
  const env = { HOSTLER_URL: "https://127.0.0.1:7443", HOSTLER_TOKEN: hubToken, HOSTLER_HOST: "recorded" };
  await expect
    .poll(async () => (await agent.cli(["logs", "world"], { env })).stdout, { interval: 250 })
    .toContain("first");
}

describe.each(names)("%s", (fixture) => {
  it("opens whole", async () => {
    const { agent, read, known } = await agentIn(fixture);
    const kept = /^==> (\S+\/(secret\.key|keys\.json|tls-.*|previews\.json|port\.json|nats\.json))$/gm;
    const lasting = () => [...textOf(fixture).matchAll(kept)].map(([, path]) => read(path));
    const before = lasting();
    await agent.start();
    await expectSandboxes(agent, known);
    // The first version had sandboxes alone.
    if (known.hubToken) await Promise.all([expectServers(agent, read), expectFleet(agent, known)]);
    await expect.poll(() => agent.journal()).toEqual([]);
    expect(lasting()).toEqual(before);
  });
});

it("has a fixture of today's databases", () => {
  const isCurrent = (text) =>
    text.includes(`user_version = ${migrations.length};`) && text.includes(`('schema', '${hubMigrations.length}')`);
  expect(names.map(textOf).some(isCurrent), 'run "npm run record-formats -- NAME", and keep the older ones').toBe(true);
});
