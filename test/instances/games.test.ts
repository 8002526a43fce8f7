// Debian's Teeworlds server, as docs/servers.md sets it up, and a compose stack on a real Docker engine.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { parse } from "smol-toml";
import { expect, it, onTestFinished } from "vitest";
import { ownAgent, sleep, TestAgent } from "../support/agent.js";
import { ComposeEngine } from "../support/compose.js";
import { Declarations, ECHO_SERVER, untilLogged, untilState } from "../support/instances.js";

/** The first packet of a Teeworlds 0.7 client, which asks for a token. The answer carries the client's own. */
async function knock(port) {
  const socket = createSocket("udp4");
  socket.send(Buffer.concat([Buffer.from("040000ffffffff0501020304", "hex"), Buffer.alloc(508)]), port, "127.0.0.1");
  const [reply] = await once(socket, "message", { signal: AbortSignal.timeout(60_000) }).finally(() => socket.close());
  return reply.toString("hex", 0, 8);
}

it("runs a real game server through start, adoption, crash, sleep and wake", async () => {
  const agent = await ownAgent();
  const declarations = new Declarations(agent);
  const [guide] = parse(/```toml\n(.*?)```/s.exec(readFileSync("docs/servers.md", "utf8"))[1]).instance;
  const { id, root, ...table } = guide;
  const instance = await declarations.add(id, table);
  await untilState(instance, "running");
  await untilLogged(instance, "server name is");
  expect(await knock(8303)).toBe("0400000102030405");

  const [pid] = declarations.pids(id);
  await agent.kill();
  expect(await knock(8303)).toBe("0400000102030405");
  await agent.start();
  expect([(await instance.refresh()).state, declarations.pids(id)]).toEqual(["running", [pid]]);

  process.kill(pid, "SIGSEGV");
  await untilLogged(instance, "exited with code 139; restarting in 1 s");
  await untilState(instance, "running");

  await declarations.add(id, { ...table, sleep_after: "1s" });
  await untilState(instance, "asleep");
  expect([instance.info.exitCode, declarations.pids(id)]).toEqual([143, []]);
  await agent.restart();
  expect((await instance.refresh()).state).toBe("asleep");
  expect(await Promise.all([knock(8303), knock(8303)])).toEqual(Array(2).fill("0400000102030405"));
  expect((await instance.logs()).filter((line) => line === "[hostler: started]")).toHaveLength(3);
});

it("holds the first connection to a server that has the port itself, and stays awake for a quiet one", async () => {
  const agent = await ownAgent();
  const script = "sleep 0.3; exec busybox nc -ll -p 7320 -e cat";
  const declarations = new Declarations(agent);
  const instance = await declarations.started("own", { script, ports: [7320], sleep_after: "1s" });
  await untilState(instance, "asleep");
  const player = connect(7320, "127.0.0.1");
  player.write("hello");
  expect(`${await once(player, "data")}`).toBe("hello");
  await sleep(2500);
  expect((await instance.refresh()).state).toBe("running");
  player.destroy();
  await untilState(instance, "asleep");
  await declarations.add("own", { script, ports: ["7321:7320"], sleep_after: "1s" });
  const knockAtNewPort = () => once(connect(7321, "127.0.0.1").unref(), "connect").then(() => "taken", String);
  await expect.poll(knockAtNewPort).toBe("taken");
  await untilState(instance, "running");
  await instance.stop();
  await expect(once(connect(7320, "127.0.0.1"), "connect")).rejects.toMatchObject({ code: "ECONNREFUSED" });
});

it("asks A2S whether it is ready and has players, gives way when memory is short, and wakes for a command", async () => {
  const agent = new TestAgent();
  const declarations = new Declarations(agent, { sleep: { min_free_memory_mb: 2e9 } });
  declarations.write("a2s", {
    script: ECHO_SERVER,
    ports: ["7325/udp"],
    query_port: 7326,
    ready: { a2s: true },
    sleep_after: "1h",
  });
  onTestFinished(() => agent.dispose());
  const instance = await (await agent.start()).hostler.instances.get("a2s");
  await instance.start();
  await sleep(200);
  expect((await instance.refresh()).state).toBe("starting");

  let players = 1;
  const query = createSocket("udp4", (_, { port }) => {
    const counts = Buffer.of(0, 0, players, 8, 0);
    query.send(
      Buffer.concat([Buffer.from("\xff\xff\xff\xffI\x11n\0m\0f\0g\0", "latin1"), counts, Buffer.from("dl\0\0v\0")]),
      port,
      "127.0.0.1",
    );
  }).bind(7326, "127.0.0.1");
  onTestFinished(() => query.close());
  await instance.ready();
  await sleep(3500);
  expect((await instance.refresh()).state).toBe("running");
  players = 0;
  await untilState(instance, "asleep");
  await instance.send("anybody?");
  await untilLogged(instance, "you said anybody?");
});

it("supervises a compose stack: adoption, a crash, sleep and wake", async () => {
  const engine = await ComposeEngine.start();
  onTestFinished(() => engine.stop());
  const agent = await ownAgent();
  const declarations = new Declarations(agent);
  const script = "trap 'echo saved; exit 0' TERM; rm -f die; echo up; until [ -e die ]; do sleep 0.1; done; exit 9";
  const { workdir, file, project, env } = engine.project("dune", { game: script });
  const table = {
    game: "dune",
    root: workdir,
    env,
    docker_compose: { file, project },
    ready: { line: "up" },
    restart_delay: "10ms",
  };
  const instance = await declarations.started("dune", { ...table, ports: ["7330:7331/udp"] });
  await expect(instance.steamUpdate()).rejects.toThrow(/Docker images/);

  await agent.restart();
  expect((await instance.refresh()).state).toBe("running");
  await instance.files.write("die", "");
  await untilLogged(instance, "exited with code 9");
  await untilState(instance, "running");

  await declarations.add("dune", { ...table, ports: ["7330:7331/udp"], sleep_after: "1s" });
  await untilState(instance, "asleep");
  expect(await engine.docker("ps", "-q")).toBe("");
  await untilLogged(instance, "saved");
  const game = createSocket("udp4").bind(7331, "127.0.0.1");
  onTestFinished(() => game.close());
  game.send("first packet", 7330, "127.0.0.1");
  expect(`${(await once(game, "message"))[0]}`).toBe("first packet");
  expect(await engine.docker("ps", "-q")).not.toBe("");
});
