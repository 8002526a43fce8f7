import { randomBytes } from "node:crypto";
import { statSync } from "node:fs";
import { join } from "node:path";
import { Code } from "@connectrpc/connect";
import { beforeAll, describe, expect, it } from "vitest";
import { ErrorInfoSchema } from "../../src/wire/gen/hostagent/v1/error_info_pb.js";
import { countRunning } from "../drivers/conformance.js";
import { all, capture, sharedAgent, sleep } from "../support/agent.js";

const agent = sharedAgent();
const { wrenn } = agent;
const ZERO = "00000000-0000-0000-0000-000000000000";
const string = (bytes) => Buffer.from(bytes).toString();
const sandboxId = "cl-main";
const sh = (script) => ({ sandboxId, cmd: "sh", args: ["-c", script] });

async function* stream(...messages) {
  yield* messages;
}

/** The Connect code and Wrenn's own code that a call fails with. */
async function failure(call) {
  const error = await (Symbol.asyncIterator in call ? all(call) : call).then(
    () => expect.unreachable("the call succeeded"),
    (thrown) => thrown,
  );
  return [Code[error.code], error.findDetails(ErrorInfoSchema)[0]?.code];
}

function brief({ event }) {
  return event.case === "data"
    ? [event.value.output.case, string(event.value.output.value)]
    : [event.case, event.value];
}

beforeAll(() => wrenn.createSandbox({ sandboxId, defaultEnv: { GREETING: "hi" } }));

describe("lifecycle", () => {
  it("creates with defaults, lists and destroys", async () => {
    const made = await wrenn.createSandbox({
      vcpus: -1,
      teamId: ZERO.replaceAll("-", ""),
      defaultUser: "user",
      timeoutSec: 900,
    });
    expect(made).toMatchObject({ sandboxId: expect.stringMatching(/^cl-[0-9a-z]{25}$/), status: "running" });
    expect(Object.keys(made.metadata)).toEqual(
      expect.arrayContaining(["agent_version", "envd_version", "kernel_version", "vmm_version"]),
    );
    const listed = (await wrenn.listSandboxes({})).sandboxes.find((info) => info.sandboxId === made.sandboxId);
    expect(listed).toMatchObject({
      vcpus: 1,
      memoryMb: 512,
      timeoutSec: 900,
      template: "minimal",
      teamId: ZERO,
      templateId: ZERO,
    });
    expect(Math.abs(Number(listed.createdAtUnix) - Date.now() / 1000)).toBeLessThan(120);
    const { stdout } = await wrenn.exec({ ...sh("echo $USER $PWD $WRENN_SANDBOX_ID"), sandboxId: made.sandboxId });
    expect(string(stdout)).toBe(`user /home/user ${made.sandboxId}\n`);
    await wrenn.destroySandbox(made);
    await wrenn.destroySandbox(made);
    expect((await wrenn.listSandboxes({})).sandboxes.map((info) => info.sandboxId)).toEqual([sandboxId]);
  });

  it("gives one of two creates with the same id the sandbox", async () => {
    const results = await Promise.allSettled([1, 2].map(() => wrenn.createSandbox({ sandboxId: "twin" })));
    expect(results.map(({ status }) => status).sort()).toEqual(["fulfilled", "rejected"]);
    expect((await wrenn.exec({ sandboxId: "twin", cmd: "true" })).exitCode).toBe(0);
    await wrenn.destroySandbox({ sandboxId: "twin" });
  });

  it.each([
    ["an id in use", () => wrenn.createSandbox({ sandboxId }), "AlreadyExists", "conflict"],
    ["an id that is a path", () => wrenn.createSandbox({ sandboxId: "../x" }), "InvalidArgument", "invalid_request"],
    ["a bad UUID", () => wrenn.createSandbox({ teamId: "xyz" }), "InvalidArgument", "invalid_request"],
    [
      "an unknown template",
      () => wrenn.createSandbox({ templateId: "1".repeat(32) }),
      "NotFound",
      "template_not_found",
    ],
    ["more than the host has", () => wrenn.createSandbox({ memoryMb: 2 ** 30 }), "Unavailable", "capacity_unavailable"],
    ["an unknown sandbox", () => wrenn.exec({ sandboxId: "no", cmd: "true" }), "NotFound", "sandbox_not_found"],
    [
      "an unknown sandbox's stream",
      () => wrenn.execStream({ sandboxId: "no", cmd: "true" }),
      "NotFound",
      "sandbox_not_found",
    ],
    ["an unknown sandbox's ping", () => wrenn.pingSandbox({ sandboxId: "" }), "NotFound", "sandbox_not_found"],
    ["a bad range", () => wrenn.getSandboxMetrics({ sandboxId, range: "" }), "InvalidArgument", "invalid_request"],
    ["no selector", () => wrenn.killProcess({ sandboxId }), "InvalidArgument", "invalid_request"],
    [
      "another signal",
      () => wrenn.killProcess({ sandboxId, selector: { case: "pid", value: 1 }, signal: "SIGHUP" }),
      "InvalidArgument",
      "invalid_request",
    ],
    [
      "an unknown process",
      () => wrenn.connectProcess({ sandboxId, selector: { case: "pid", value: 1 } }),
      "NotFound",
      "not_found",
    ],
    ["an unknown terminal", () => wrenn.ptyResize({ sandboxId, tag: "no" }), "NotFound", "not_found"],
    ["a missing file", () => wrenn.readFile({ sandboxId, path: "/no" }), "NotFound", "not_found"],
    ["a missing directory", () => wrenn.listDir({ sandboxId, path: "/no" }), "NotFound", "not_found"],
    ["another's home", () => wrenn.readFile({ sandboxId, path: "~user/x" }), "InvalidArgument", "invalid_request"],
    ["a directory that exists", () => wrenn.makeDir({ sandboxId, path: "/tmp" }), "AlreadyExists", "conflict"],
    [
      "a file in the way",
      () => wrenn.makeDir({ sandboxId, path: "/etc/passwd" }),
      "InvalidArgument",
      "invalid_request",
    ],
    ["an empty upload", () => wrenn.writeFileStream(stream()), "InvalidArgument", "invalid_request"],
    [
      "an upload without meta",
      () => wrenn.writeFileStream(stream({ content: { case: "chunk", value: randomBytes(9) } })),
      "InvalidArgument",
      "invalid_request",
    ],
  ])("refuses %s", async (_, call, ...codes) => {
    expect(await failure(call())).toEqual(codes);
  });

  it("serves JSON to curl, on HTTP/1.1 and HTTP/2, from a socket for its owner alone", async () => {
    const socket = join(agent.home, "agent.sock");
    expect(statSync(socket).mode & 0o777).toBe(0o600);
    for (const version of ["--http1.1", "--http2-prior-knowledge"]) {
      const request = [
        "--json",
        JSON.stringify(sh("echo $GREETING; exit 1")),
        "http://agent/hostagent.v1.HostAgentService/Exec",
      ];
      const { stdout } = await capture(["curl", "-sS", version, "--unix-socket", socket, ...request]);
      expect(JSON.parse(stdout)).toEqual({ stdout: btoa("hi\n"), exitCode: 1 });
    }
  });
});

describe("commands", () => {
  it("report exit codes as the contract has them", async () => {
    expect((await wrenn.exec(sh("kill -9 $$"))).exitCode).toBe(-1);
    const missing = await wrenn.exec({ sandboxId, cmd: "echo hi" });
    expect([missing.exitCode, string(missing.stderr)]).toEqual([127, expect.stringContaining('"echo hi" not found')]);
    expect((await all(wrenn.execStream({ sandboxId, cmd: "absent" }))).map(brief)).toMatchObject([
      ["end", { exitCode: 127 }],
    ]);
  });

  it("stream", async () => {
    expect((await all(wrenn.execStream(sh("echo a; sleep 0.2; echo b >&2; exit 5")))).map(brief)).toMatchObject([
      ["start", { pid: expect.any(Number) }],
      ["stdout", "a\n"],
      ["stderr", "b\n"],
      ["end", { exitCode: 5, error: "" }],
    ]);
  });

  it("are killed at their timeout", async () => {
    const request = { ...sh("/bin/sleep 905 & wait"), timeoutSec: 1 };
    expect(await failure(wrenn.exec(request))).toEqual(["DeadlineExceeded", "timeout"]);
    expect((await all(wrenn.execStream(request))).map(brief).at(-1)).toMatchObject([
      "end",
      { exitCode: -1, error: expect.stringContaining("timeout") },
    ]);
    expect(await countRunning(await agent.hostler.get(sandboxId), "/bin/sleep 905")).toBe(0);
  });

  it("run in the background, where they can be listed, joined and signalled", async () => {
    const script = "trap 'echo bye; exit 9' TERM; echo $X $PWD; sleep 900 & wait";
    const { pid, tag } = await wrenn.startBackground({ ...sh(script), envs: { X: "1" }, cwd: "/tmp" });
    expect(tag).toMatch(/^proc-[0-9a-f]{8}$/);
    expect((await wrenn.listProcesses({ sandboxId })).processes).toMatchObject([
      { pid, tag, cmd: "sh", args: ["-c", script] },
    ]);
    const events = [];
    for await (const event of wrenn.connectProcess({ sandboxId, selector: { case: "pid", value: pid } })) {
      if (events.push(brief(event)) === 2)
        await wrenn.killProcess({ sandboxId, selector: { case: "tag", value: tag }, signal: "SIGTERM" });
    }
    expect(events).toMatchObject([
      ["start", { pid }],
      ["stdout", "1 /tmp\n"],
      ["stdout", "bye\n"],
      ["end", { exitCode: 9 }],
    ]);
    expect((await wrenn.listProcesses({ sandboxId })).processes).toEqual([]);
  });

  it("run on terminals that outlive their streams", async () => {
    const [tag, leave] = ["pty-1", new AbortController()];
    const first = wrenn.ptyAttach(
      { sandboxId, tag, cmd: "sh", cols: 90, rows: 20, user: "user" },
      { signal: leave.signal },
    );
    expect((await first[Symbol.asyncIterator]().next()).value.event).toMatchObject({ case: "started", value: { tag } });
    await wrenn.ptySendInput({ sandboxId, tag, data: Buffer.from("echo $USER-$(stty size)\n") });
    leave.abort();
    let [seen, last] = ["", undefined];
    for await (const { event } of wrenn.ptyAttach({ sandboxId, tag })) {
      last = event;
      if (event.case !== "output") continue;
      const before = seen;
      seen += string(event.value.data);
      const now = (marker) => seen.includes(marker) && !before.includes(marker);
      if (now("user-20 90")) {
        await wrenn.ptyResize({ sandboxId, tag, cols: 50, rows: 10 });
        await wrenn.ptySendInput({ sandboxId, tag, data: Buffer.from("stty size\n") });
      }
      if (now("10 50")) await wrenn.ptyKill({ sandboxId, tag });
    }
    expect(last).toMatchObject({ case: "exited", value: { exitCode: -1 } });
  });
});

describe("files", () => {
  it("are written, listed and removed", async () => {
    await wrenn.writeFile({ sandboxId, path: "tree/a/file", content: Buffer.from("12345") });
    expect(string((await wrenn.readFile({ sandboxId, path: "~/tree/a/file" })).content)).toBe("12345");
    expect((await wrenn.makeDir({ sandboxId, path: "/root/tree/a/b/c" })).entry).toMatchObject({
      name: "c",
      type: "directory",
      permissions: "drwxr-xr-x",
    });
    await wrenn.exec(sh("cd tree; ln -s a link; ln -s nowhere broken; chmod 5750 a/file; chown user:nogroup a"));

    const list = async (depth, path = "/root/tree") => (await wrenn.listDir({ sandboxId, path, depth })).entries;
    expect(await list(0)).toMatchObject([
      { name: "a", path: "/root/tree/a", type: "directory", owner: "user", group: "nogroup", mode: 0o755 },
      { name: "broken", type: "symlink", symlinkTarget: "nowhere" },
      { name: "link", type: "directory", permissions: "Lrwxr-xr-x", symlinkTarget: "/root/tree/a" },
    ]);
    expect((await list(2)).map(({ name }) => name)).toEqual(["a", "b", "file", "broken", "link"]);
    expect((await list(1, "/root/tree/link"))[1]).toMatchObject({
      path: "/root/tree/link/file",
      size: 5n,
      mode: 0o5750,
      permissions: "-rwsr-x--T",
      type: "file",
    });

    await wrenn.removePath({ sandboxId, path: "tree/link/" });
    expect((await list(9)).map(({ name }) => name)).toEqual(["a", "b", "c", "file", "broken"]);
    await wrenn.removePath({ sandboxId, path: "tree" });
    await wrenn.removePath({ sandboxId, path: "tree" });
    expect(await list(1, "~")).toEqual([]);
  });

  it("stream past the size of one reply", async () => {
    const chunk = randomBytes(1 << 20);
    const chunks = Array(65).fill({ content: { case: "chunk", value: chunk } });
    await wrenn.writeFileStream(stream({ content: { case: "meta", value: { sandboxId, path: "/big" } } }, ...chunks));
    const read = (await all(wrenn.readFileStream({ sandboxId, path: "/big" }))).map((message) => message.chunk);
    expect(Buffer.concat(read).equals(Buffer.concat(Array(65).fill(chunk)))).toBe(true);
    expect(Math.max(...read.map(({ length }) => length))).toBe(65_536);
    await expect(wrenn.readFile({ sandboxId, path: "/big" })).rejects.toThrow(/64 MiB limit; use ReadFileStream/);
    await expect(wrenn.writeFile({ sandboxId, path: "/big", content: Buffer.concat(read) })).rejects.toThrow(
      /use WriteFileStream/,
    );
  });
});

it("keeps metrics until they are flushed", async () => {
  await expect
    .poll(async () => (await wrenn.getSandboxMetrics({ sandboxId, range: "10m" })).points.length)
    .toBeGreaterThan(2);
  const { points10m, points24h } = await wrenn.flushSandboxMetrics({ sandboxId });
  expect(points10m.every(({ memBytes, diskBytes }) => memBytes > 0n && diskBytes > 0n)).toBe(true);
  expect(points24h).toEqual([]);
  await sleep(1200);
  expect((await wrenn.getSandboxMetrics({ sandboxId, range: "10m" })).points).toEqual([]);
});
