import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import * as fs from "node:fs";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { CLI, capture, ownAgent, scratch, sharedAgent, TestAgent } from "../support/agent.js";

const agent = sharedAgent({ config: "[sandbox]\npool = 1" });
const cli = (...args) => agent.cli(args);
const shell = (script) => capture(["bash", "-c", `hostler() { node "${CLI}" "$@"; }; ${script}`], { env: agent.env });
const noSandboxes = () => expect.poll(async () => (await cli("ls", "-q")).stdout).toBe("");

it("prints its version, commit and build time", async () => {
  expect((await cli("--version")).stdout).toMatch(
    /^hostler \d+\.\d+\.\d+ \(commit \w+, built \d{4}-\d\d-\d\dT[\d:]+Z\)\n$/,
  );
});

describe("run", () => {
  it.each([
    [["--", "node", "-v"], { code: 0, stdout: `${process.version}\n`, stderr: "" }],
    [["sh", "-c", "echo out; echo err >&2; exit 42"], { code: 42, stdout: "out\n", stderr: "err\n" }],
    [["sh", "-c", "kill -USR1 $$"], { code: 138 }],
    [["absent"], { code: 127, stderr: expect.stringContaining('command "absent" not found') }],
    [["/etc/passwd"], { code: 126 }],
    [["-u", "ghost", "true"], { code: 125, stderr: expect.stringContaining('user "ghost"') }],
    [["--memory", "lots", "true"], { code: 125, stderr: expect.stringContaining("such as 512m") }],
    [["-v", "/absent:/x", "true"], { code: 125, stderr: expect.stringContaining("does not exist on the host") }],
    [["-it", "true"], { code: 125, stderr: expect.stringContaining("not a terminal") }],
    [[], { code: 125, stderr: expect.stringContaining("no command") }],
    [["-m", "64m", "tail", "/dev/zero"], { code: 137, stderr: expect.stringContaining("ran out of memory") }],
    [["--timeout", "200ms", "sleep", "900"], { code: 137, stderr: expect.stringContaining("timeout") }],
    [
      ["--name", "box", "-w", "/new", "-u", "user", "-e", "A=b=c", "sh", "-c", "echo $(hostname) $PWD $USER $A"],
      { stdout: "box /new user b=c\n" },
    ],
  ])("%j", async (args, expected) => {
    expect(await cli("run", ...args)).toMatchObject(expected);
    expect(await agent.hostler.list()).toEqual([]);
  });

  it("takes variables from our environment and from a file saved on Windows", async () => {
    const file = join(scratch(), "vars.env");
    fs.writeFileSync(file, Buffer.from("\ufeff# note\r\nFROM_FILE=é x\r\n\r\n", "utf16le"));
    const result = await agent.cli(["run", "--env-file", file, "-e", "OURS", "sh", "-c", 'echo "$FROM_FILE|$OURS|"'], {
      env: { OURS: "1" },
    });
    expect(result.stdout).toBe("é x|1|\n");
    fs.writeFileSync(`${file}.2`, "OURS=2");
    await using box = await agent.hostler.create({ network: "none" });
    const both = await cli(
      "exec",
      "--env-file",
      file,
      box.id,
      "--env-file",
      `${file}.2`,
      "sh",
      "-c",
      "echo $FROM_FILE $OURS",
    );
    expect(both.stdout).toBe("é x 2\n");
  });

  it("pipes binary data through with -i, and none without", async () => {
    const input = randomBytes(20 << 20);
    expect((await agent.cli(["run", "-i", "cat"], { input })).bytes.equals(input)).toBe(true);
    expect(await agent.cli(["run", "cat"], { input })).toMatchObject({ code: 0, stdout: "" });
  });

  it("ends when the command does, though its input does not", async () => {
    expect((await agent.cli(["run", "-i", "echo", "done"], { input: null })).stdout).toBe("done\n");
    expect(await shell("yes | hostler run -i head -2")).toMatchObject({ code: 0, stdout: "y\ny\n", stderr: "" });
  });

  it("ends quietly, and cleans up, when its output is closed", async () => {
    expect(await shell("set -o pipefail; hostler run yes | head -1")).toMatchObject({
      code: 141,
      stdout: "y\n",
      stderr: "",
    });
    expect(await agent.hostler.list()).toEqual([]);
  });

  it.each([
    ["SIGINT", "echo ready; sleep 900", { code: 130 }],
    ["SIGTERM", "trap 'echo bye; exit 3' TERM; echo ready; sleep 900 & wait", { code: 3, stdout: "ready\nbye\n" }],
  ])("passes %s on", async (signal, script, expected) => {
    const running = cli("run", "sh", "-c", script);
    await expect.poll(running.printed).toBe("ready\n");
    running.child.kill(signal);
    expect(await running).toMatchObject(expected);
    expect(await agent.hostler.list()).toEqual([]);
  });

  it("leaves no sandbox when it is killed itself", async () => {
    const running = cli("run", "sh", "-c", "echo ready; sleep 900");
    await expect.poll(running.printed).toBe("ready\n");
    running.child.kill("SIGKILL");
    await noSandboxes();
  });
});

it("gives a shell a terminal that follows the window, and restores ours", async () => {
  const socket = join(scratch(), "tmux");
  const tmux = (...args) =>
    execFileSync("tmux", ["-S", socket, "-f", "/dev/null", ...args], { env: agent.env, encoding: "utf8" });
  const sees = (wanted) => expect.poll(() => tmux("capture-pane", "-p")).toMatch(wanted);
  const type = (line) => tmux("send-keys", line, "Enter");
  tmux("new-session", "-d", "-x", "100", "-y", "30", "sh");
  onTestFinished(() => void tmux("kill-server"));
  tmux("set", "status", "off");

  type(`node ${CLI} shell --name inner; echo "code $? $(stty -a | grep -o -- '-*icanon')"`);
  await expect.poll(async () => (await (await agent.hostler.get("inner")).processes()).length).toBe(1);
  await sees(/bash.*#/);
  type("echo $(hostname) $(stty size)");
  await sees(/inner (29|30) 100/);
  tmux("resize-window", "-x", "120", "-y", "40");
  type("until stty size | grep 120; do sleep 0.1; done; sleep 900");
  await sees(/40 120/);
  tmux("send-keys", "C-c");
  await sees(/\^C/);
  type("exit 6");
  await sees(/code 6 icanon/);
});

it("creates, lists, inspects and removes", async () => {
  const { stdout, stderr } = await cli(
    "create",
    "--name",
    "web",
    "-l",
    "team=a",
    "--",
    "sh",
    "-c",
    "echo out; echo err >&2; sleep 900",
  );
  expect([stdout, stderr]).toEqual([expect.stringMatching(/^[0-9a-f]{12}\n$/), ""]);
  const id = stdout.trim();
  expect((await cli("ls")).stdout).toMatch(
    new RegExp(`^ID +NAME +DRIVER +FROM +CREATED +STATUS\n${id} +web +container +host +\\d+s ago +running\n$`),
  );
  expect(JSON.parse((await cli("ls", "--json")).stdout)).toMatchObject([
    { id, labels: { team: "a" }, limits: { memoryMb: 512 } },
  ]);
  expect(await cli("exec", "-w", "/tmp", id.slice(0, 4), "--", "sh", "-c", "pwd; exit 2")).toMatchObject({
    code: 2,
    stdout: "/tmp\n",
  });
  expect(await cli("exec", "web", "-e", "A=1", "--", "printenv", "A")).toMatchObject({ code: 0, stdout: "1\n" });
  expect(await cli("exec", "web", "ls", "-d", "/")).toMatchObject({ code: 0, stdout: "/\n" });
  expect(await cli("logs", "web")).toMatchObject({ code: 0, stdout: "out\n", stderr: "err\n" });
  const tag = (await cli("exec", "-d", "web", "sh", "-c", "sleep 1; echo later")).stdout.trim();
  expect((await cli("logs", "-f", "web", tag)).stdout).toBe("later\n");
  expect((await cli("top", "web")).stdout).toMatch(
    /running +[\d.]+% +[\d.]+ MiB \/ 512 MiB[\s\S]*main +running +sh -c/,
  );
  expect(await cli("rm", "absent", "web")).toMatchObject({
    code: 125,
    stdout: "web\n",
    stderr: expect.stringContaining('no sandbox "absent"'),
  });
  await noSandboxes();
});

describe("cp", () => {
  it("copies files and folders both ways, with modes, times and links", async () => {
    const [{ id }, local] = [await agent.sandbox(), scratch()];
    const tree = join(local, "tree");
    fs.mkdirSync(join(tree, "empty"), { recursive: true });
    fs.mkdirSync(join(tree, "sub dir"));
    fs.writeFileSync(join(tree, "sub dir/big\nname"), randomBytes(3 << 20), { mode: 0o755 });
    for (let index = 0; index < 30; index++) fs.writeFileSync(join(tree, `${index}`), "x".repeat(index));
    fs.symlinkSync("../absent", join(tree, "link"));
    fs.utimesSync(join(tree, "0"), 1000, 1000);

    expect(await cli("cp", tree, `${id}:/srv`)).toMatchObject({
      code: 0,
      stdout: "",
      stderr: expect.stringContaining("copied 3 MiB in 32 files"),
    });
    expect((await cli("cp", `${id}:/srv/tree`, join(local, "back"))).code).toBe(0);
    const facts = (root) =>
      execFileSync("sh", ["-c", "find . ! -type l -printf '%p %m %Ts\\n' -o -printf '%p %l\\n' | sort"], {
        cwd: root,
        encoding: "utf8",
      });
    expect(facts(join(local, "back"))).toBe(facts(tree));
    execFileSync("diff", ["-r", "--no-dereference", tree, join(local, "back")]);

    await cli("cp", `${tree}/.`, `${id}:/opt`);
    await cli("cp", "-q", `${id}:/opt/7`, local);
    expect(fs.readFileSync(join(local, "7"), "utf8")).toBe("xxxxxxx");
    expect(await cli("cp", `${id}:/absent`, join(local, "7"))).toMatchObject({
      code: 125,
      stderr: expect.stringContaining('no "/absent"'),
    });
  });

  it("follows no link that a sandbox made, and brings out no set-id file", async () => {
    const [sandbox, local] = [await agent.sandbox(), scratch()];
    fs.mkdirSync(join(local, "outside"));
    await sandbox.exec(
      `mkdir /out; cd /out; ln -s ${local}/outside folder; ln -s ${local}/outside/file file; mkfifo pipe`,
    );
    expect((await cli("cp", `${sandbox.id}:/out`, local)).stderr).toContain("skipped /out/pipe");
    await sandbox.exec("cd /out; rm folder file; mkdir folder; echo x | tee folder/planted file; chmod 6755 file");
    expect((await cli("cp", `${sandbox.id}:/out`, local)).stderr).toContain("in the way");
    expect([fs.readdirSync(join(local, "outside")), fs.lstatSync(join(local, "out/file")).mode]).toEqual([
      [],
      0o100755,
    ]);
  });
});

describe("the agent", () => {
  it("is started on demand, once, and shut down without its sandboxes", async () => {
    const own = new TestAgent({ env: { HOSTLER_RECOVERY_CODE: "hush" } });
    onTestFinished(async () => {
      await own.cli(["shutdown"]);
      await own.dispose();
    });
    const ids = await Promise.all([1, 2, 3].map(async () => (await own.cli(["create"])).stdout.trim()));
    expect(fs.readFileSync(`/proc/${(await own.hostler.info()).pid}/environ`, "utf8")).not.toContain("hush");
    expect(await own.cli(["shutdown"])).toMatchObject({ code: 0, stderr: "" });
    expect((await own.cli(["shutdown"])).stderr).toContain("no agent is running");
    expect(fs.readFileSync(join(own.home, "agent.log"), "utf8").match(/agent ready/g)).toHaveLength(1);
    for (const id of ids) expect((await own.cli(["exec", id, "hostname"])).stdout).toBe(`${id}\n`);
  });

  it("leaves by itself, if started on demand, once it has had no workloads for a while", async () => {
    const own = await ownAgent();
    const sandbox = await own.hostler.create();
    await own.kill("SIGTERM");
    const onDemand = own.cli(["agent", "--on-demand", "--idle-exit", "300ms"]);
    await expect.poll(async () => (await sandbox.exec("sleep 1; echo up")).stdout).toBe("up\n");
    await sandbox.destroy();
    expect((await onDemand).code).toBe(0);
  });

  it("says why it cannot start", async () => {
    const own = new TestAgent({ config: "[sandbox]\n\npoool = 2" });
    onTestFinished(() => own.dispose());
    expect(await own.cli(["ls"])).toMatchObject({
      code: 125,
      stderr: expect.stringMatching(/hostler.toml:3: sandbox.poool .* did you mean "pool"/),
    });
  });
});

it("finds nothing missing on a machine that is set up", async () => {
  expect(await cli("setup")).toMatchObject({ code: 0, stderr: "hostler: container: ready\n" });
  const { code, stdout } = await cli("doctor", "--json");
  expect([
    code,
    JSON.parse(stdout)
      .filter(({ name }) => /guest|container|image/.test(name))
      .map(({ status }) => status),
  ]).toEqual([0, ["ok", "ok", "ok", "ok", "ok"]]);
});
