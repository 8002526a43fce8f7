import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { sharedAgent } from "../support/agent.js";
import { Declarations, untilState } from "../support/instances.js";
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
