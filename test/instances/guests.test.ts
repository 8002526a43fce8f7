import { readFileSync } from "node:fs";
import { totalmem } from "node:os";
import { join } from "node:path";
import { expect, it } from "vitest";
import { isAlive } from "../../src/linux/processes.js";
import { ownAgent, sharedAgent } from "../support/agent.js";
import { Declarations, untilLogged, untilState } from "../support/instances.js";
import { itInLongRun } from "../support/long.js";
import { contractCases } from "./contract.js";

const agent = sharedAgent();
const declarations = new Declarations(agent);
const inGuest = (script) => ({ image: "minimal", executable: "sh", args: ["-c", script] });

contractCases("container", agent, declarations, inGuest);
contractCases("vm", agent, declarations, (script) => ({
  ...inGuest(script),
  driver: "vm",
  root: undefined,
  volumes: ["world:/data"],
}));

it("sleeps and wakes as a sandbox does, but is none, and keeps its disk when it has to be made anew", async () => {
  const table = { ...inGuest("echo hi > index.html; exec httpd -f"), ports: ["7310:80"], sleep_after: "1s" };
  const instance = await declarations.started("site", { ...table, env: { WORD: "declared" } });
  await untilState(instance, "asleep");
  await agent.restart();
  expect(await (await fetch("http://127.0.0.1:7310/")).text()).toBe("hi\n");
  expect(readFileSync(join(declarations.root("site"), "index.html"), "utf8")).toBe("hi\n");

  const machine = await agent.hostler.get("site");
  await machine.exec("echo $WORD > /etc/edited");
  await expect(machine.destroy()).rejects.toMatchObject({ code: "forbidden" });
  await expect(agent.wrenn.createSnapshot({ sandboxId: "site", name: "x" })).rejects.toThrow(/is an instance/);
  await untilState(instance, "asleep");
  await instance.restart();
  expect((await machine.exec("cat /etc/edited")).stdout).toBe("declared\n");

  await declarations.add("site", { ...table, memory: "256m" });
  await expect.poll(() => machine.refresh().then(({ limits }) => limits.memoryMb, String)).toBe(256);
  expect((await machine.exec("cat /etc/edited; echo $WORD")).stdout).toBe("declared\n\n");
});

it("is stopped in good order from a pause, on a host that has no room to resume it", async () => {
  const own = await ownAgent();
  const tight = new Declarations(own);
  const script = "trap 'echo saved; exit 0' TERM; echo up; while :; do sleep 1; done";
  const table = { ...inGuest(script), memory: `${Math.floor(totalmem() / 2 ** 20 / 3)}m` };
  const [resting] = [await tight.started("resting", table), await tight.started("busy", table)];
  await untilLogged(resting, "up");
  await (await own.hostler.get("resting")).pause();
  tight.head = { sandbox: { pool: 0, memory_overcommit: 0.5 } };
  tight.write("busy", table);
  await own.restart();
  await expect((await own.hostler.get("resting")).resume()).rejects.toMatchObject({ code: "capacity_unavailable" });
  await resting.stop();
  expect(await resting.refresh()).toMatchObject({ state: "stopped", exitCode: 0 });
});

itInLongRun("does not run on as stopped when its guest gives a new agent no answer", async () => {
  const own = await ownAgent();
  const instance = await new Declarations(own).started("deaf", inGuest("exec sleep 1d"));
  const { init } = own.machineOf("deaf");
  process.kill(init.pid, "SIGSTOP");
  await own.restart();
  await instance.stop();
  expect(isAlive(init)).toBe(false);
});
