import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Command } from "commander";
import { beforeAll, describe, expect, it, onTestFinished, vi } from "vitest";
import { Context } from "../../src/cli/context.js";
import { readEnvFile } from "../../src/cli/env-file.js";
import { createProgram } from "../../src/cli/program.js";
import { pathOf, warnOfUnusedInput } from "../../src/cli/unused-input.js";
import { until } from "../../src/wire/deadline.js";
import { capture, scratch } from "../support/agent.js";
import { sharedFleet } from "../support/fleet.js";
import { CASES, ONE_PATH, SANDBOX_FLAGS } from "./input-table.js";

it("has a row in input-table.ts for every flag and argument", () => {
  const below = (command) => command.commands.flatMap((each) => [each, ...below(each)]);
  const commands = below(createProgram(new Context()));
  const declared = commands.flatMap((command) =>
    [...command.registeredArguments.map((each) => each.name()), ...command.options.map(({ long }) => long)].map(
      (input) => `${pathOf(command)} ${input}`,
    ),
  );
  const listed = Object.entries(ONE_PATH).flatMap(([path, inputs]) =>
    inputs.split(" ").map((each) => `${path} ${each}`),
  );
  const tried = CASES.flatMap(([line]) => {
    const path = commands.map(pathOf).findLast((each) => `${line} `.startsWith(`${each} `));
    return (line.match(/--[\w-]+/g) ?? []).map((flag) => `${path} ${flag}`);
  });
  expect(declared.filter((input) => !listed.includes(input) && !tried.includes(input))).toEqual([]);
  expect(listed.filter((input) => !declared.includes(input))).toEqual([]);
});

it("reports a flag that its command never reads", async () => {
  const stderr = vi.spyOn(process.stderr, "write").mockReturnValue(true);
  onTestFinished(() => stderr.mockRestore());
  const program = new Command();
  program
    .command("new")
    .option("--read")
    .option("--forgotten")
    .action((flags) => void flags.read);
  await warnOfUnusedInput(program).parseAsync(["new", "--read", "--forgotten"], { from: "user" });
  expect(stderr.mock.calls).toEqual([["hostler: --forgotten has no effect here\n"]]);
});

it.each([
  ['A="hush hush"', "keeps its quotes"],
  ["A='hush' # why", "keeps its quotes and its # and what follows"],
  ['A="hush', "keeps its quotes"],
  ["A=“hush”", "keeps its quotes"],
  ["A=hush # why", "keeps its # and what follows"],
  ["A=hush\t", "keeps its trailing space"],
  ["A= hush", "keeps its leading space"],
  ["hush", 'this has no "="'],
  ["A=hush#1", undefined],
  ['A={"hush": "x"}', undefined],
  ["A=", undefined],
])("keeps the line %j of an env file as it is, and warns that it %s", (line, warning) => {
  const file = join(scratch(), "env");
  writeFileSync(file, `# first\r\n${line}\r\n`);
  const warnings = [];
  expect(readEnvFile(file, (text) => warnings.push(text.replace(file, "FILE")))).toEqual([line]);
  expect(warnings).toEqual(warning ? [expect.stringContaining(warning)] : []);
  for (const text of warnings) expect(text).toMatch(/^FILE:2: (values are literal, so that of A |this)(?!.*hush)/);
});

describe("against real targets", () => {
  // A pull goes to this closed port, and never to Docker Hub.
  vi.stubEnv("HTTPS_PROXY", "http://127.0.0.1:9");
  const fleet = sharedFleet(["alpha", "beta"]);
  const at = {
    agent: (argv, options) => fleet.hosts[0].agent.cli(argv, options),
    hub: (argv, options) => {
      const env = { HOSTLER_HOST: "alpha", HOSTLER_HOME: fleet.hosts[0].agent.home, ...options?.env };
      return fleet.cli(argv, { token: fleet.token, env });
    },
  };
  const OFFLINE = { network: "none" };

  beforeAll(async () => {
    const [alpha] = fleet.hosts;
    const args = ["-c", "seq 5; exec sleep 1d"];
    const instances = [
      await alpha.declare("native", { executable: "sh", args, backup: undefined }),
      await alpha.declare("guest", { ...OFFLINE, image: "minimal", args: ["sh", ...args], backup: undefined }),
    ];
    await alpha.hostler.create({ ...OFFLINE, name: "spare" });
    const box = await alpha.remote.create({ ...OFFLINE, name: "box" });
    await box.start(["sh", ...args], { tag: "main" });
    await box.start("seq 4; printf 5", { tag: "ended" });
    const deadline = { ms: 60_000, waitingFor: "the output" };
    await until(deadline, async () => (await at.hub(["logs", "box"])).stdout.endsWith("5\n"));
    for (const instance of instances) await until(deadline, async () => (await instance.logs()).includes("5"));
  });

  const rows = CASES.flatMap(([line, outcome, where = "agent"]) =>
    (where === "both" ? ["agent", "hub"] : [where]).map((each) => [line, each, outcome]),
  );
  it.each(rows)("%s, at the %s", async (line, where, outcome) => {
    const result = await at[where](line.split(" ").map((word) => (word === '""' ? "" : word)));
    const matcher = (wanted) => (wanted instanceof RegExp ? expect.stringMatching(wanted) : wanted);
    const wanted = Object.entries(outcome).map(([key, value]) => [key, matcher(value)]);
    expect({ ...result, bytes: undefined }).toMatchObject(Object.fromEntries(wanted));
  });

  it("follows a running command from its last lines, with none lost or repeated", async () => {
    const box = await fleet.hosts[0].hostler.get("box");
    await box.start("seq 3; while [ ! -e /tmp/go ]; do sleep 0.05; done; echo 4", { tag: "slow" });
    await expect.poll(async () => (await at.agent(["logs", "box", "slow"])).stdout).toBe("1\n2\n3\n");
    const following = at.agent(["logs", "-f", "-n", "1", "box", "slow"]);
    await expect.poll(following.printed).toBe("3\n");
    await box.files.write("/tmp/go", "");
    expect(await following).toMatchObject({ code: 0, stdout: "3\n4\n" });
  });

  it.each(["agent", "hub"])("gives a new sandbox all of its flags, at the %s", async (where) => {
    const file = join(scratch(), "env");
    writeFileSync(file, "B=2\n");
    const line = `create --image minimal --name all-${where} --env A=1 --env-file ${file} --workdir /w --user 5 --volume v:/v --label k=v --memory 64m --cpus 0.5 --disk 100m --pids-limit 50 --idle-timeout 1h --net none --tenant t --pool p --lifetime 2h --on-expiry pause --auto-resume --sleep-after 3h --warm-after 2h --min-running 4 --min-warm 5 --pin --secret S`;
    const others = SANDBOX_FLAGS.split(" ").filter((flag) => !line.split(" ").includes(flag));
    expect(others).toEqual(["--template", "--vm", "--network", "--publish"]);
    const { stdout, stderr } = await at[where](line.split(" "), { env: { S: "3" } });
    expect(stderr).toBe("");
    const sandbox = await fleet.hosts[0].hostler.get(stdout.trim());
    expect(sandbox.info).toMatchObject({
      name: `all-${where}`,
      image: "minimal",
      mounts: [{ source: "v", target: "/v" }],
      labels: { k: "v" },
      limits: { memoryMb: 64, cpus: 0.5, diskMb: 100, processes: 50 },
      idleTimeoutSec: 3600,
      network: "none",
      tenant: "t",
      pool: "p",
      lifetimeSec: 7200,
      onExpiry: "pause",
      autoResume: true,
      sleep: { sleepAfterSec: 10_800, warmAfterSec: 7200, minRunningSec: 4, minWarmSec: 5, pinned: true },
    });
    expect((await sandbox.exec("echo $A $B $(cat /run/secrets/S) $PWD $(id -u)")).stdout).toBe("1 2 3 /w 5\n");
    await sandbox.destroy();
    await fleet.hosts[0].hostler.volumes.remove("v");
  });

  it("warns of sizes that a VM's template overrules, and gives a new sandbox its lifetime in any case", async () => {
    const { hostler } = fleet.hosts[0];
    await using vm = await hostler.create({ ...OFFLINE, driver: "vm" });
    await vm.snapshot("saved");
    const request = { ...OFFLINE, template: "saved", limits: { memoryMb: 256, cpus: 1 } };
    const copy = await hostler.rpc.sandboxes.create({ ...request, lifetime: { seconds: 600, extendOnly: true } });
    expect(copy.warnings.filter((text) => text.includes("no effect"))).toEqual([
      "--memory has no effect with this template, which fixes it at 512 MB",
    ]);
    expect(copy.lifetime.seconds).toBe(600);
  });

  it("warns that HOSTLER_HOST alone chooses no host", async () => {
    const { stderr } = await at.agent(["ls"], { env: { HOSTLER_HOST: "beta" } });
    expect(stderr).toContain("HOSTLER_HOST has no effect without HOSTLER_URL");
  });

  it("warns once of an option that an SDK call lacks, and of none that it has", async () => {
    const script = `import { Hostler } from "hostler";
      const box = await new Hostler({ token: "t", autostart: false }).get("box", { signal: undefined });
      for (const _ of [1, 2]) await box.exec("true", { timeout: 5, cwd: "/" });
      await box.files.upload("examples", "/tmp/examples", { onProgress() {} });
      await box.files.readText("/etc/passwd", { user: "root" });
      await box.refresh(AbortSignal.timeout(60000));`;
    const { code, stderr } = await capture([process.execPath, "--input-type=module", "-e", script], {
      env: fleet.hosts[0].agent.env,
    });
    expect([code, ...stderr.match(/(?<=HostlerWarning: ).*/g)]).toEqual([
      0,
      'the option "token" of new Hostler has no effect without a URL',
      expect.stringMatching(/"autostart" .* is unknown/),
      'sandbox.exec has no option "timeout"; did you mean "timeoutMs"?',
      "sandbox.refresh takes its signal as { signal }",
    ]);
  });

  it("names the near miss of an image that cannot be pulled, among what the caller may see", async () => {
    const [alpha, beta] = fleet.hosts;
    await alpha.hostler.images.build("webapp:v2", {});
    await (await beta.remote.create(OFFLINE)).snapshot("prepared");
    await (await alpha.hostler.get("box")).snapshot("My-Tools");
    const stranger = fleet.client(await fleet.newToken("--team", "strangers"), { host: "alpha" });
    const hint = (client, image) =>
      client.create({ ...OFFLINE, image }).catch(({ message }) => /did you mean (.*)/.exec(message)?.[1]);
    expect(await hint(alpha.hostler, "webapp")).toBe('the image "webapp:v2"?');
    expect(await hint(alpha.hostler, "minimall")).toBe('the image "minimal"?');
    expect(await hint(alpha.hostler, "My-Tools")).toBe('the snapshot "My-Tools" (use --template)?');
    expect(await hint(alpha.remote, "prepared")).toBe('the snapshot "prepared" (use --template)?');
    await expect(alpha.hostler.images.pull("webap:v2")).rejects.toThrow('did you mean the image "webapp:v2"?');
    for (const image of ["my-tools", "prepared"]) expect(await hint(stranger, image)).toBeUndefined();
    for (const image of ["python", "127.0.0.1:9/webapp"]) expect(await hint(alpha.hostler, image)).toBeUndefined();
  });
});
