import { Sandbox } from "e2b";
import { expect, it } from "vitest";
import { unprivilegedAgent } from "../support/unprivileged.js";

it.each([true, false])("serves base from an ordinary user's agent, subordinate ids: %s", async (subordinateIds) => {
  const agent = await unprivilegedAgent({
    config: '[agent]\nlisten = "127.0.0.1:0"\n[sandbox]\npool = 0',
    subordinateIds,
    tun: "600",
  });
  const url = `http://${(await agent.hostler.info()).listen}`;
  const apiKey = (await agent.cli(["token", "create"], { cwd: "/" })).stdout.trim();
  const sandbox = await Sandbox.create({ apiUrl: url, sandboxUrl: url, apiKey, allowInternetAccess: false });
  expect((await sandbox.files.write("file", "mine", { metadata: { a: "b" } })).metadata).toEqual({ a: "b" });
  const { stdout } = await sandbox.commands.run("echo >> file; cat file; echo $PWD $UID; sudo id -u; node -v");
  expect(stdout).toBe(`mine\n/home/user ${subordinateIds ? 1000 : 0}\n0\n${process.version}\n`);
});
