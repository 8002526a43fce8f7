import { execFileSync } from "node:child_process";
import { chownSync, mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { text } from "../support/agent.js";
import { Declarations, ECHO_SERVER, untilLogged } from "../support/instances.js";
import { TESTER_ID, unprivilegedAgent } from "../support/unprivileged.js";

it.each([
  { runtime: "crun", subordinateIds: true },
  { runtime: "runc", subordinateIds: true },
  { runtime: "crun", subordinateIds: false },
])("works for an ordinary user on $runtime, subordinate ids: $subordinateIds", async ({ runtime, subordinateIds }) => {
  const agent = await unprivilegedAgent({ config: `[sandbox]\npool = 1\noci_runtime = "${runtime}"`, subordinateIds });
  const shared = join(agent.root, "shared");
  mkdirSync(shared);
  chownSync(shared, TESTER_ID, TESTER_ID);

  const run = await agent.cli(
    ["run", "-v", `${shared}:/work`, "--", "sh", "-c", "id -u; node -v; touch /work/made; exit 3"],
    { cwd: "/" },
  );
  expect(run).toMatchObject({ code: 3, stdout: `0\n${process.version}\n` });
  expect(run.stderr).toMatch(/memory, CPU, process limits are not enforced.*\n.*disk limits are not enforced/);
  expect(statSync(join(shared, "made")).uid).toBe(TESTER_ID);

  const sandbox = await agent.sandbox();
  const asUser = sandbox.exec("mkdir ~/private && chmod 0 ~/private && id -u", { user: "user" });
  if (subordinateIds) expect((await asUser).stdout).toBe("1000\n");
  else await expect(asUser).rejects.toThrow(/an id that this sandbox lacks/);
  expect(await text(await sandbox.spawn("tty", { terminal: true }))).toMatch(/^\/dev\/pts/);

  await sandbox.start("rm /bin/vi; echo mine > /file; while sleep 0.05; do echo; done", { tag: "ticker" });
  await agent.restart();
  await expect.poll(async () => (await sandbox.refresh()).usage?.memoryBytes).toBeGreaterThan(1 << 20);
  await sandbox.pause();
  expect(readFileSync(`/proc/${agent.machineOf(sandbox.id).init.pid}/stat`, "utf8")).toMatch(/\) T /);
  await sandbox.resume();
  expect(await sandbox.processes()).toMatchObject([{ tag: "ticker", running: true }]);
  const [copy] = await sandbox.fork();
  expect((await copy.exec("cat /file; ls /bin/vi")).stdout).toBe("mine\n");

  writeFileSync(join(shared, "hello"), "from a tarball");
  chownSync(join(shared, "hello"), 1000, 1000);
  execFileSync("tar", ["-C", shared, "-cf", join(agent.root, "root.tar"), "hello"]);
  await agent.hostler.images.import(join(agent.root, "root.tar"), "bare");
  expect(await (await agent.sandbox({ image: "bare" })).files.stat("/hello")).toMatchObject({
    size: 14,
    owner: subordinateIds ? "1000" : "0",
  });
  expect((await agent.cli(["doctor"], { cwd: "/" })).stdout).toMatch(
    /guest agent +ok[\s\S]*containers +limited +disk limits/,
  );
});

it("runs without a network where the user cannot have one, unless one was asked for", async () => {
  const agent = await unprivilegedAgent({ tun: "600" });
  const { info } = await agent.sandbox();
  expect(info.network).toBe("none");
  expect(info.warnings).toContainEqual(expect.stringMatching(/no network.*chmod 666 \/dev\/net\/tun/));
  await expect(agent.hostler.create({ network: "public" })).rejects.toMatchObject({ code: "unsupported" });
});

it("supervises a server for an ordinary user, as that user alone", async () => {
  const agent = await unprivilegedAgent({});
  const declarations = new Declarations(agent);
  const instance = await declarations.started("mine", { script: `setsid sleep 600 & ${ECHO_SERVER}` });
  await agent.restart();
  await untilLogged(instance, `ready as ${TESTER_ID}`);
  expect(await instance.files.readText("server")).toContain("setsid");
  await instance.stop({ force: true });
  expect(declarations.pids("mine")).toEqual([]);
  for (const [table, message] of [
    [{ user: "root" }, /only an agent that is root/],
    [{ memory: "64m" }, /limit needs a cgroup/],
  ]) {
    await expect((await declarations.add("mine", { script: ECHO_SERVER, ...table })).start()).rejects.toThrow(message);
  }
});
