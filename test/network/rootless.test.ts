import { afterAll, beforeAll, expect, it } from "vitest";
import { hostPort, statusOf } from "../support/served.js";
import { prepareUnprivileged } from "../support/unprivileged.js";
import { INTERNET, sharedWorld, WHO } from "../support/world.js";
import { isolationCases, uplinkCases } from "./isolation.js";

const world = sharedWorld();
const agent = prepareUnprivileged({ world });
beforeAll(async () => void (await agent.start()));
afterAll(() => agent.dispose());

isolationCases("container", () => ({ world, agent }));
uplinkCases(() => ({ world, agent }));

it("connects a VM, and wakes it for a connection", async () => {
  const sandbox = await agent.sandbox({ driver: "vm", ports: [81], warmAfterSec: 1 });
  expect(sandbox.info.hostIp).toBe("");
  expect((await sandbox.exec(`nc example.test ${WHO} </dev/null`)).stdout).toBe(INTERNET.host);
  await sandbox.start("exec nc -ll -p 81 -e echo here");
  await expect.poll(() => statusOf(sandbox)).toBe("warm");
  expect(await world.host.ask("127.0.0.1", hostPort(sandbox, 81))).toBe("here\n");
});

it("says why it cannot publish on a low port", async () => {
  await expect(agent.hostler.create({ ports: ["80:80"] })).rejects.toThrow(/only root may take it/);
});
