// What every kind of uplink must do, for every driver.
import { expect, it } from "vitest";
import { isAlive } from "../../src/linux/processes.js";
import { errands, hostPort, logged, served } from "../support/served.js";
import { INTERNET, LAN, WHO } from "../support/world.js";

const REFUSED = "ECONNREFUSED";

/** `current` gives the world and its agent, once the test runs. */
export function isolationCases(driver, current) {
  it(`${driver}: reaches the internet and nothing else, and is reached only where it is published`, async () => {
    const { world, agent } = current();
    const ports = ["80", "82/udp", `${LAN.host}::81`];
    const [sandbox, neighbour] = await Promise.all([
      served(agent, { driver, ports, name: "box" }),
      served(agent, { ports: ["0.0.0.0::81"] }),
    ]);
    const addressOf = async (each) => /inet ([\d.]+)/.exec((await each.exec("ip -4 addr show eth0")).stdout)[1];
    const gateway = /nameserver (.*)/.exec((await sandbox.exec("cat /etc/resolv.conf")).stdout)[1];
    const beside = (offset) =>
      gateway.replace(/\d+\.\d+$/, (tail) => `${Number(tail.split(".")[0]) + (offset >> 8)}.${offset & 255}`);

    expect(await errands(agent, sandbox, ["tcp", "example.test", WHO], ["udp", INTERNET.web, WHO])).toEqual([
      INTERNET.host,
      INTERNET.host,
    ]);
    const closed = [
      ...[LAN.nas, LAN.linkLocal, LAN.host, INTERNET.host, gateway].flatMap((host) => [
        ["tcp", host, WHO],
        ["udp", host, WHO],
      ]),
      ["tcp", await addressOf(neighbour), 81],
      ["tcp", INTERNET.host, hostPort(neighbour, 81)],
    ];
    expect(await errands(agent, sandbox, ...closed)).toEqual(closed.map(() => REFUSED));
    // The host's end of the veth, and slirp4netns's name for the host's loopback.
    for (const outcome of await errands(agent, sandbox, ["tcp", beside(5), WHO], ["tcp", beside(258), WHO])) {
      expect(outcome).toMatch(/^(ECONNREFUSED|EHOSTUNREACH)$/);
    }
    for (const outcome of await errands(agent, sandbox, ["tcp", LAN.v6, WHO], ["tcp", "fd00:50::2", WHO])) {
      expect(outcome).toMatch(/^(ENETUNREACH|EADDRNOTAVAIL)$/);
    }
    expect(await world.host.ask(LAN.v6, WHO)).toBe("fd00:50::2");
    await expect.poll(() => logged(agent, "network.refused", sandbox)).toContain(`tcp to ${LAN.nas}:${WHO}`);

    const [web, udp] = [hostPort(sandbox, 80), hostPort(sandbox, 82)];
    expect((await world.host.http(`http://127.0.0.1:${web}/echo`, { method: "POST", body: "hi" })).body).toBe("hi");
    expect(await world.host.askUdp("127.0.0.1", udp, "hi")).toBe("box hi");
    expect(await world.lan.ask(LAN.host, web)).toBe(REFUSED);
    expect(await world.lan.ask(LAN.host, hostPort(sandbox, 81), "who")).toBe(LAN.nas);
    expect(await world.internet.ask(INTERNET.host, hostPort(sandbox, 81))).toBe(REFUSED);
    expect(await world.internet.ask(INTERNET.host, hostPort(neighbour, 81), "who")).toBe(INTERNET.web);

    // Its root user may do what it likes to its own end.
    const own = await addressOf(sandbox);
    const forged = `ip addr add ${await addressOf(neighbour)}/32 dev eth0 && ip addr del ${own}/32 dev eth0`;
    const { stdout, stderr } = await sandbox.exec(
      `${forged} && ip route replace default via ${gateway} dev eth0 onlink; nc -w 1 ${INTERNET.web} ${WHO} </dev/null`,
    );
    expect(driver === "vm" ? `${stdout}${stderr}` : stderr).toMatch(
      driver === "vm" ? /^nc: timed out/ : /not permitted/,
    );
  });

  it(`${driver}: keeps to an allow-list, and keeps working while the agent is dead`, async () => {
    const { world, agent } = current();
    const network = { allow: ["*.example.test", `${LAN.nas}/31`, "198.51.100.0/24"] };
    const sandbox = await served(agent, { driver, network, ports: [80, "82/udp"], name: "box" });
    const direct = async (...list) => {
      const options = { method: "POST", body: JSON.stringify(list) };
      return JSON.parse((await world.host.http(`http://127.0.0.1:${hostPort(sandbox, 80)}/errands`, options)).body);
    };
    expect(await direct(["tcp", INTERNET.web, WHO], ["tcp", LAN.nas, WHO])).toEqual([REFUSED, LAN.host]);

    await agent.kill();
    expect(
      await direct(
        ["tcp", "a.b.example.test", WHO],
        ["tcp", "other.test", WHO],
        ["tcp", "example.test", WHO],
        ["tcp", INTERNET.other, WHO],
        ["udp", INTERNET.other, 53],
        ["tcp", LAN.host, WHO],
      ),
    ).toEqual([INTERNET.host, "ENOTFOUND", "ENOTFOUND", REFUSED, REFUSED, REFUSED]);
    expect(await world.host.askUdp("127.0.0.1", hostPort(sandbox, 82), "hi")).toBe("box hi");
    expect(world.dnsLog).not.toContain("other.test from");

    await agent.start();
    await expect
      .poll(() => logged(agent, "network.refused", sandbox))
      .toEqual(expect.arrayContaining(['the name "other.test"', `tcp to ${INTERNET.other}:${WHO}`]));
    expect(await errands(agent, sandbox, ["tcp", INTERNET.web, WHO], ["tcp", INTERNET.other, WHO])).toEqual([
      INTERNET.host,
      REFUSED,
    ]);
  });
}

export function uplinkCases(current) {
  it("comes back from the death of its router, and of the agent with it", async () => {
    const { world, agent } = current();
    const sandboxes = await Promise.all(
      ["container", "vm"].map((driver) => agent.sandbox({ driver, ports: [81], network: "allow=example.test" })),
    );
    const check = async () => {
      for (const sandbox of sandboxes) {
        await expect.poll(() => world.host.ask("127.0.0.1", hostPort(sandbox, 81))).toBe("here\n");
        const { stdout, stderr } = await sandbox.exec(
          `for to in example.test ${INTERNET.other}; do nc $to ${WHO} </dev/null; done`,
        );
        expect([stdout, stderr]).toEqual([INTERNET.host, expect.stringContaining("refused")]);
      }
    };
    for (const sandbox of sandboxes) await sandbox.start("exec nc -ll -p 81 -e echo here");
    for (const withAgent of [false, true]) {
      const router = agent.router;
      if (withAgent) await agent.kill();
      process.kill(router.pid, "SIGKILL");
      await expect.poll(() => isAlive(router)).toBe(false);
      if (withAgent) await agent.start();
      await check();
    }
  });

  it("still has a way out when half-closed connections have piled up", async () => {
    const { world, agent } = current();
    const held = [];
    const servers = [
      world.internet.serve(7001, (each) => held.push(each.resume())),
      world.internet.serve(7002, (each) => held.push(each.end())),
    ];
    const [hoarder, other] = await Promise.all([served(agent), served(agent)]);
    expect(
      await errands(
        agent,
        hoarder,
        ["halfClose", INTERNET.web, 7001, 700, true],
        ["halfClose", INTERNET.web, 7002, 700, false],
      ),
    ).toEqual([700, 700]);
    for (const each of [hoarder, other])
      expect(await errands(agent, each, ["tcp", "example.test", WHO])).toEqual([INTERNET.host]);
    for (const each of held) each.destroy();
    for (const server of servers) server.close();
  });

  it("refuses a port that is in use, and hands a freed one to its next owner at once", async () => {
    const { world, agent } = current();
    await expect(agent.hostler.create({ ports: ["7100:80", `${WHO}:80`] })).rejects.toMatchObject({
      code: "conflict",
      message: expect.stringContaining(`TCP port 127.0.0.1:${WHO} is already in use`),
    });
    await expect(agent.hostler.create({ ports: ["198.51.100.1:7100:80"] })).rejects.toThrow(
      /does not have that address/,
    );
    expect(await agent.hostler.list()).toEqual([]);

    const client = await world.host.udpSocket();
    expect(await world.host.askUdp("127.0.0.1", 7100, "early", client, 50)).toBe("silence");
    for (const name of ["first", "second"]) {
      const sandbox = await served(agent, { name, ports: ["7100:80", "7100:82/udp"] });
      await expect(agent.hostler.create({ ports: ["0.0.0.0:7100:82/udp"] })).rejects.toMatchObject({
        code: "conflict",
      });
      expect(await world.host.askUdp("127.0.0.1", 7100, "hi", client)).toBe(`${name} hi`);
      await sandbox.destroy();
    }
    expect(await world.host.ask("127.0.0.1", 7100)).toBe(REFUSED);
  });
}
