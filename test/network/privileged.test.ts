import { existsSync } from "node:fs";
import { join } from "node:path";
import { decode, encode } from "dns-packet";
import { describe, expect, it, onTestFinished } from "vitest";
import { Docker } from "../../bench/docker.js";
import { isAlive } from "../../src/linux/processes.js";
import { lengthPrefixed } from "../../src/wire/prefixed.js";
import { ownAgent, scratch, sharedAgent, sleep } from "../support/agent.js";
import { errands, hostPort, served } from "../support/served.js";
import { INTERNET, LAN, sharedWorld, WHO, World } from "../support/world.js";
import { isolationCases, uplinkCases } from "./isolation.js";

async function ownWorld() {
  const world = await new World().build();
  onTestFinished(() => world.close());
  return world;
}

describe("by veth", () => {
  const world = sharedWorld();
  const agent = sharedAgent({ world });
  const current = () => ({ world, agent });
  isolationCases("container", current);
  isolationCases("vm", current);
  uplinkCases(current);

  it("is reached at host_ip from the host alone, whatever happens to the host's rules", async () => {
    const { hostIp, sandboxId } = await agent.wrenn.createSandbox({});
    const sandbox = await agent.hostler.get(sandboxId);
    onTestFinished(() => sandbox.destroy());
    await sandbox.start("exec nc -ll -p 81 -e echo here");
    world.host.sh("nft flush ruleset");
    await expect.poll(() => world.host.ask(hostIp, 81)).toBe("here\n");
    expect((await sandbox.exec(`nc ${LAN.nas} ${WHO} </dev/null`)).stderr).toMatch(/refused/);
    // The host forwards packets now, but not for its neighbours.
    const outcomes = [hostIp, INTERNET.web].map((host) => world.lan.connect(host, host === hostIp ? 81 : WHO));
    await sleep(300);
    expect(outcomes.map((socket) => socket.connecting)).toEqual([true, true]);
    for (const socket of outcomes) socket.destroy();
    expect(world.host.sh("nft list tables")).toMatch(/^table ip hostler-\w+\n$/);
  });

  it("opens no private address for a name or a wide range, and answers names over TCP too", async () => {
    const sandbox = await served(agent, { network: "allow=0.0.0.0/0,rebind.example.test" });
    expect(await errands(agent, sandbox, ["tcp", INTERNET.other, WHO], ["tcp", "rebind.example.test", WHO])).toEqual([
      INTERNET.host,
      "ECONNREFUSED",
    ]);
    const stdin = lengthPrefixed(
      encode({ type: "query", id: 7, questions: [{ type: "A", name: "Rebind.example.test" }] }),
      2,
    );
    const { stdoutBytes } = await sandbox.exec("nc $(cut -d' ' -f2 /etc/resolv.conf) 53", { stdin });
    expect(decode(Buffer.from(stdoutBytes).subarray(2))).toMatchObject({ id: 7, answers: [{ data: LAN.nas }] });
  });

  it("gives a clone its own address, and a rolled-back sandbox its old one", async () => {
    const sandbox = await agent.sandbox({ driver: "vm", memoryMb: 512, ports: [81] });
    await sandbox.start("exec nc -ll -p 81 -e hostname");
    await expect.poll(() => world.host.ask("127.0.0.1", hostPort(sandbox, 81))).toBe(`${sandbox.id}\n`);
    await sandbox.snapshot("serving");
    const [clone, offline] = await Promise.all([
      agent.sandbox({ template: "serving" }),
      agent.sandbox({ template: "serving", network: "none" }),
    ]);
    expect(await world.host.ask(clone.info.hostIp, 81)).toBe(`${clone.id}\n`);
    expect((await offline.exec(`nc ${INTERNET.web} ${WHO} </dev/null`)).stderr).toMatch(/unreachable/);
    const { hostIp, ports } = sandbox.info;
    expect(await sandbox.rollback("serving")).toMatchObject({ hostIp, ports });
    expect(await world.host.ask("127.0.0.1", hostPort(sandbox, 81))).toBe(`${sandbox.id}\n`);
  });
});

it("leaks no address, device or rule, whenever the agent is killed", async () => {
  const world = await ownWorld();
  world.host.sh("ip route add 10.0.0.0/8 dev lan");
  const before = world.host.sh("ip route; ip -br link; nft list ruleset; cat /proc/sys/net/ipv4/ip_forward");
  const agent = await ownAgent({ world, config: "[sandbox]\npool = 1" });
  const keeper = await agent.sandbox();
  expect(keeper.info.hostIp).toBe("172.30.2.1");
  const inRouter = (script) => world.host.sh(`nsenter --net=/proc/${agent.router.pid}/fd/3 sh -c '${script}'`);
  const options = { network: "allow=example.test", ports: ["7200:80", "7200:80/udp"] };
  for (const delay of [5, 20, 60, 120, 200, 400]) {
    const work = agent.hostler
      .create(options)
      .then((sandbox) => sandbox.pause().then(() => sandbox.destroy()))
      .catch(() => {});
    await sleep(delay);
    await agent.kill();
    await work;
    await agent.start();
    for (const sandbox of await agent.hostler.list()) if (sandbox.id !== keeper.id) await sandbox.destroy();
  }
  await expect.poll(() => inRouter("ip -br link").match(/^w-\w+/gm)).toEqual(["w-veth513"]);
  expect(inRouter("ip route").match(/w-\w+/g)).toEqual(["w-veth513"]);
  expect(inRouter("nft list ruleset") + world.host.sh("nft list ruleset; ss -lntu")).not.toMatch(/allow_|7200|\. 80\b/);
  await (await agent.sandbox(options)).destroy();

  // With nothing left to serve, the router follows a killed agent.
  await keeper.destroy();
  const router = agent.router;
  await agent.kill();
  await expect.poll(() => isAlive(router)).toBe(false);
  expect(world.host.sh("ip route; ip -br link; nft list ruleset; cat /proc/sys/net/ipv4/ip_forward")).toBe(before);
});

it("forwards for its workloads alone, and leaves the host's settings as they were", async () => {
  const world = await ownWorld();
  const settings = () => world.host.sh("cd /proc/sys/net/ipv4; grep -r . ip_forward conf");
  // Turning ip_forward on and off again would undo this.
  world.host.sh("echo 0 > /proc/sys/net/ipv4/conf/all/accept_redirects");
  const before = settings();
  const [agent, other] = [await ownAgent({ world }), await ownAgent({ world })];
  const first = await served(other);
  const sandbox = await served(agent);
  const reachesOut = async () => (await errands(agent, sandbox, ["tcp", INTERNET.web, WHO]))[0];
  expect(await reachesOut()).toBe(INTERNET.host);
  expect(settings()).toMatch(/^ip_forward:0$/m);

  // The router that opened the interfaces leaves, and closes them.
  await first.destroy();
  const leaving = other.router;
  await other.kill();
  await expect.poll(() => isAlive(leaving)).toBe(false);
  expect(await reachesOut()).toBe(INTERNET.host);

  const crosses = async () => (await world.lan.askUdp(INTERNET.web, WHO, "", undefined, 500)) === LAN.nas;
  world.lan.sh(`ip route replace ${INTERNET.web} via ${LAN.host}`);
  world.internet.sh(`ip route replace ${LAN.nas} via ${INTERNET.host}`);
  expect(await crosses()).toBe(false);
  world.host.sh("echo 1 > /proc/sys/net/ipv4/ip_forward");
  await expect.poll(crosses).toBe(true);
  world.host.sh("cd /proc/sys/net/ipv4; echo 0 > ip_forward; echo 0 > conf/all/accept_redirects");
  await expect.poll(reachesOut).toBe(INTERNET.host);
  expect(await crosses()).toBe(false);

  await sandbox.destroy();
  await agent.kill();
  await expect.poll(settings).toBe(before);
});

it("lets a bridge of the host go on switching where its packets pass the firewall", async () => {
  const world = await ownWorld();
  // Two ports of one bridge, as two guests of a Proxmox host have.
  world.host.sh("ip link add vmbr0 up type bridge");
  for (const [index, guest] of [world.lan, world.internet].entries()) {
    const pid = guest.sh("sleep 5 >/dev/null 2>&1 & echo $!").trim();
    world.host.sh(`ip link add port${index} up master vmbr0 type veth peer name bridged netns ${pid}; kill ${pid}`);
    guest.sh(`ip address add 192.168.250.${index + 1}/24 dev bridged; ip link set bridged up`);
  }
  const knock = () => world.lan.sh("timeout 2 bash -c ': </dev/tcp/192.168.250.2/9' 2>&1 || true");
  await expect.poll(knock).toMatch(/refused/);
  const agent = await ownAgent({ world });
  await agent.sandbox();
  expect(world.host.sh("cat /proc/sys/net/ipv4/conf/vmbr0/forwarding")).toBe("1\n");
  expect(knock()).toMatch(/refused/);
});

it("works beside the rules of a real Docker engine, and leaves them alone", async () => {
  const world = await ownWorld();
  const docker = await Docker.start(scratch(), world.host.enter);
  onTestFinished(() => docker.stop());
  const rules = () => world.host.sh("iptables-save | grep -v '^#' | sed 's/\\[.*\\]//'");
  const before = rules();
  expect(before).toContain(":FORWARD DROP");

  const agent = await ownAgent({ world });
  const sandbox = await served(agent, { ports: [80, "0.0.0.0::81"] });
  expect(
    await errands(agent, sandbox, ["tcp", "example.test", WHO], ["tcp", LAN.nas, WHO], ["tcp", INTERNET.host, WHO]),
  ).toEqual([INTERNET.host, "ECONNREFUSED", "ECONNREFUSED"]);
  expect(await world.lan.ask(LAN.host, hostPort(sandbox, 81), "who")).toBe(LAN.nas);
  expect((await world.host.http(`http://127.0.0.1:${hostPort(sandbox, 80)}/`)).status).toBe(200);
  expect(await world.host.ask(sandbox.info.hostIp, 81, "who")).toBe("10.11.0.5");
  expect((await agent.cli(["doctor"])).stdout).toMatch(/networks +ok .*slirp4netns beyond it/);
  expect(rules()).toBe(before);
});

it("takes the detour when a firewall starts to drop forwarded packets later on", async () => {
  const world = await ownWorld();
  const agent = await ownAgent({ world, config: '[sandbox]\npool = 0\n[network]\nsubnet = "10.99.4.0/22"' });
  const sandbox = await served(agent, { ports: ["0.0.0.0::81"] });
  expect(sandbox.info.hostIp).toBe("10.99.6.1");
  world.host.sh("nft 'table inet wall { chain forward { type filter hook forward priority 0; policy drop; }; }'");
  await expect.poll(() => agent.log).toContain("slirp4netns beyond it");
  expect(await errands(agent, sandbox, ["tcp", "example.test", WHO])).toEqual([INTERNET.host]);
  expect(await world.lan.ask(LAN.host, hostPort(sandbox, 81), "who")).toBe(LAN.nas);

  const socket = join(agent.home, "network/slirp.sock");
  expect(existsSync(socket)).toBe(true);
  await agent.kill("SIGKILL");
  process.kill(agent.router.pid, "SIGTERM");
  await expect.poll(() => existsSync(socket)).toBe(false);
});

it("gives a pooled machine no more than the sandbox that it is for", async () => {
  const world = await ownWorld();
  const agent = await ownAgent({ world, config: "[sandbox]\npool = 1" });
  await agent.sandbox({ network: "allow=example.test" });
  await expect.poll(async () => (await agent.hostler.info()).warmSandboxes).toBe(1);
  const restricted = world.host.sh(`nsenter --net=/proc/${agent.router.pid}/fd/3 nft list map ip hostler restricted`);
  expect(restricted.match(/goto allow_/g)).toHaveLength(2);
});
